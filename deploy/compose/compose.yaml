# Three storage nodes and two partitions on one machine, with TLS. It is for trying Cornus out: every
# container can read every key.
name: cornus

x-node: &node
  image: cornus:0.1.0
  pull_policy: never
  restart: unless-stopped
  depends_on:
    certs: {condition: service_completed_successfully}
  volumes:
    - ./cluster.toml:/etc/cornus/cluster.toml:ro
    - certs:/var/lib/cornus/certs:ro
    - data:/var/lib/cornus/data
  healthcheck:
    test: [CMD, curl, --fail, --silent, "http://127.0.0.1:9101/readyz"]
    interval: 2s
    start_period: 60s

services:
  certs:
    image: cornus:0.1.0
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    entrypoint: [sh, -ec]
    command:
      - |
        test -f certs/ca.crt || cornus certs authority
        test -f certs/admin.root.crt || cornus certs admin root
        cornus certs nodes
    volumes:
      - ./cluster.toml:/etc/cornus/cluster.toml:ro
      - certs:/var/lib/cornus/certs
  s1: {<<: *node, command: [storage, --name, s1]}
  s2: {<<: *node, command: [storage, --name, s2]}
  s3: {<<: *node, command: [storage, --name, s3]}
  c1: {<<: *node, command: [compute, --name, c1]}
  c2: {<<: *node, command: [compute, --name, c2]}
  # docker compose run --rm client status
  client:
    <<: *node
    profiles: [client]
    restart: "no"
    healthcheck: {disable: true}
    environment: {CORNUS_CERT: /var/lib/cornus/certs/admin.root.crt}

volumes:
  certs:
  data:
