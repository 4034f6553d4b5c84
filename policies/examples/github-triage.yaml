# yaml-language-server: $schema=../policy.schema.json
# Read GitHub and comment on issues, over REST and GraphQL, and change nothing else.
# REST writes are confined to one repository. GraphQL names its target by an id in the
# arguments, which rules do not see, so there only the token's own scope confines it.
version: 1
network_policies:
  triage:
    endpoints:
      - host: api.github.com
        port: 443
        protocol: rest
        enforcement: enforce
        rules:
          - allow: { method: GET, path: "/**" }
          - allow: { method: POST, path: "/repos/acme/site/issues/*/comments" }
      - host: api.github.com
        port: 443
        path: /graphql
        protocol: graphql
        enforcement: enforce
        rules:
          - allow: { operation_type: query }
          - allow: { operation_type: mutation, fields: [addComment] }
    binaries: [/usr/bin/gh]
