# yaml-language-server: $schema=../policy.schema.json
# A model server on this machine, and databases on a private network.
version: 1
network_policies:
  models:
    endpoints:
      - host: host.keyfence.internal
        port: 11434
        protocol: rest
        enforcement: enforce
        rules:
          - allow: { method: GET, path: /api/tags }
          - allow: { method: POST, path: /api/chat }
    binaries: ["/**"]
  databases:
    endpoints:
      - { host: "*.db.example.com", port: 5432, allowed_ips: [10.20.0.0/16] }
    binaries: [/usr/bin/psql]
