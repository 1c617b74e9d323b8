# Alert rules for the metrics of `davit daemon`. The first expects the scrape job to be called davit.
groups:
  - name: davit
    rules:
      - alert: DavitDown
        expr: up{job="davit"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The davit daemon on {{ $labels.instance }} cannot be scraped"

      - alert: DavitNodeDegraded
        expr: davit_node_degraded == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no room for new starts"
          description: "`davit cache status` says why, and `davit cache list` shows who pins what."

      - alert: DavitPoolFilling
        expr: davit_pool_pressure_ratio > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.pool }} pool of {{ $labels.instance }} is {{ $value | humanizePercentage }} full"

      - alert: DavitCacheMostlyPinned
        expr: davit_cache_pinned_bytes / davit_cache_max_bytes > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Pinned disks leave little of the cache on {{ $labels.instance }} for a new image"

      - alert: DavitPullsFailing
        expr: increase(davit_image_pull_errors_total{cause!="verification_failed"}[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "Pulls on {{ $labels.instance }} fail with {{ $labels.cause }}"

      - alert: DavitVerificationFailed
        expr: increase(davit_image_pull_errors_total{cause="verification_failed"}[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "An image's digest or signature did not verify on {{ $labels.instance }}"

      - alert: DavitBuildsFailing
        expr: increase(davit_rootdisk_build_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Root disk builds on {{ $labels.instance }} fail with {{ $labels.cause }}"

      - alert: DavitPullsSlow
        expr: histogram_quantile(0.9, rate(davit_image_pull_duration_seconds_bucket[1h])) > 120
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "One pull in ten on {{ $labels.instance }} takes over two minutes"

      - alert: DavitCacheThrashing
        expr: >-
          increase(davit_rootdisk_cache_misses_total[1h]) > increase(davit_rootdisk_cache_hits_total[1h])
          and ignoring (kind) increase(davit_cache_evictions_total{kind="disk"}[1h]) > 10
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The cache on {{ $labels.instance }} is too small for the images that it starts"

      - alert: DavitDatabaseUnreadable
        expr: davit_database_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Nothing is being counted on {{ $labels.instance }}"
          description: "Run `davit cache check --repair`."
