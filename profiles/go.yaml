# yaml-language-server: $schema=profile.schema.json
id: go
display_name: Go
description: Go modules (download only)
category: packages

endpoints:
  - { host: proxy.golang.org, port: 443, protocol: rest, access: read-only }
  - { host: sum.golang.org, port: 443, protocol: rest, access: read-only }
  # Where the proxy redirects for a large module. Other buckets are anyone's.
  - { host: storage.googleapis.com, port: 443, path: /proxy-golang-org-prod/**, protocol: rest, access: read-only }

binaries:
  - /usr/bin/go
  - /usr/lib/go*/bin/go
  - /usr/local/bin/go
  - /usr/local/go/bin/go

self_hosted:
  env:
    GOPROXY: "{url}"
