# demo.py runs `davit supervise` with this file. Relative paths start at the file's folder.
server:
  endpoint: ${env:OPAMP_ENDPOINT}
  polling_interval: 200ms
capabilities:
  accepts_packages: true
storage:
  directory: storage
agent:
  executable: bin/agent
  version: v1.0.0
  health:
    # With no `url`, an agent is healthy for as long as it runs.
    stable_for: 3s
  package:
    agent_binary: agent
    refuse_downgrade: true
    verifier:
      type: cosign
      cosign:
        keys: [publisher.pub]
