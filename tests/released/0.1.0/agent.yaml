# Every setting of this release.
group: "4242"
connect_to: ["unused.test:443:127.0.0.1:1"]
upstream_ca: [../../upstream-ca.pem]
proxy: http://127.0.0.1:1
no_proxy: ["*"]
dns_pool: 198.18.0.0/15
guardrails: |
  forbid (principal, action == Action::"connect", resource) when { resource.port == 25 };
guardrail_files: []
allow_missing_landlock: false
metrics_address: 127.0.0.1:0
limits:
  connections: 4096
  requests: 2048
  websockets: 64
  buffered_bytes: 67108864
  dns_names: 16384
  handshake_seconds: 30
  header_seconds: 300
audit:
  events_per_second: 50000
  queued_events: 16384
  log_bytes: 67108864
  total_bytes: 1073741824
  ended_logs: 1000
containers: { runtime: /usr/sbin/runc, owner: root, providers: [static], policies: { build: build.yaml } }
