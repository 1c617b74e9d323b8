apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: davit
resources: [registry.yaml, daemon.yaml]
images:
  # Where packaging/push-image put the image.
  - name: davit
    newName: registry.example/davit
    newTag: 0.2.0
