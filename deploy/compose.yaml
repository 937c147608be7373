# Three nodes on one Linux machine, for trying Betroth: docker compose -f deploy/compose.yaml up
#
# They use the host's loopback, so they need no certificates and can reach the host's databases.
# The console is at http://127.0.0.1:7401.
name: betroth

x-volume: &volume volume:/var/lib/betroth-volume
# It lets a node prove that the machine has rebooted, which ends the quarantine of its extents.
x-machine: &machine /etc/machine-id:/etc/machine-id:ro
x-node: &node
  image: betroth
  pull_policy: never
  command: [node, start, --data-dir, /var/lib/betroth/node, --volume, /var/lib/betroth-volume/volume]
  network_mode: host
  restart: on-failure
  stop_grace_period: 25s
  depends_on:
    format:
      condition: service_completed_successfully
  healthcheck:
    test: [CMD-SHELL, 'betroth status --endpoints "$$BETROTH_LISTEN"']
    interval: 5s

services:
  format:
    image: betroth
    pull_policy: build
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    entrypoint: [sh, -c]
    command: ['betroth volume info "$$VOLUME" || betroth volume format "$$VOLUME" --size 1GiB']
    environment:
      VOLUME: /var/lib/betroth-volume/volume
    volumes: [*volume]
  n1:
    <<: *node
    environment:
      BETROTH_NAME: n1
      BETROTH_LISTEN: 127.0.0.1:7401
      BETROTH_PEER_LISTEN: 127.0.0.1:7501
      BETROTH_BOOTSTRAP: "true"
    volumes: [*volume, *machine, "n1:/var/lib/betroth"]
  n2:
    <<: *node
    environment:
      BETROTH_NAME: n2
      BETROTH_LISTEN: 127.0.0.1:7402
      BETROTH_PEER_LISTEN: 127.0.0.1:7502
      BETROTH_JOIN: 127.0.0.1:7401
    volumes: [*volume, *machine, "n2:/var/lib/betroth"]
  n3:
    <<: *node
    environment:
      BETROTH_NAME: n3
      BETROTH_LISTEN: 127.0.0.1:7403
      BETROTH_PEER_LISTEN: 127.0.0.1:7503
      BETROTH_JOIN: 127.0.0.1:7401
    volumes: [*volume, *machine, "n3:/var/lib/betroth"]

volumes:
  volume:
  n1:
  n2:
  n3:
