apiVersion: v1
kind: Service
metadata:
  name: cornus
spec:
  clusterIP: None
  # Nodes must find each other to become ready.
  publishNotReadyAddresses: true
  selector: {app: cornus}
  ports:
    - {name: grpc, port: 7101}
    - {name: metrics, port: 9101}
