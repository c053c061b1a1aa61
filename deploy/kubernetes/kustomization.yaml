# Make the certificates first: see docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [service.yaml, storage.yaml, partition-0.yaml, partition-1.yaml]
images:
  - {name: cornus, newName: cornus, newTag: 0.1.0}
configMapGenerator:
  - name: cluster
    files: [cluster.toml]
secretGenerator:
  - name: storage-certs
    files:
      - certs/ca.crt
      - certs/node.storage-0.crt
      - certs/node.storage-0.key
      - certs/node.storage-1.crt
      - certs/node.storage-1.key
      - certs/node.storage-2.crt
      - certs/node.storage-2.key
  - name: partition-0-certs
    files:
      - certs/ca.crt
      - certs/node.partition-0-0.crt
      - certs/node.partition-0-0.key
      - certs/node.partition-0-1.crt
      - certs/node.partition-0-1.key
  - name: partition-1-certs
    files:
      - certs/ca.crt
      - certs/node.partition-1-0.crt
      - certs/node.partition-1-0.key
      - certs/node.partition-1-1.crt
      - certs/node.partition-1-1.key
