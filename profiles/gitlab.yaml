# yaml-language-server: $schema=profile.schema.json
id: gitlab
display_name: GitLab
description: GitLab API and Git operations
category: source-control

credentials:
  - name: api_token
    description: GitLab personal, project or group access token
    env_vars: [GITLAB_TOKEN, GITLAB_ACCESS_TOKEN]
    required: true
    auth:
      style: bearer
      username: oauth2
      overrides:
        # Where glab and most client libraries put an access token.
        - { path: /api/**, style: header, header_name: private-token }
        - { path: /api/**, style: bearer }

endpoints:
  - host: gitlab.com
    port: 443
    path: /api/v4/**
    protocol: rest
    access: read-write
    # A project is named as `group%2Fproject`.
    allow_encoded_slash: true
    deny_rules:
      - { method: POST, path: /api/v4/projects/*/merge_requests/*/approve }
      - { method: POST, path: /api/v4/*/approval_rules/** }
      - { method: PUT, path: /api/v4/*/approval_rules/** }
      - { method: DELETE, path: /api/v4/*/approval_rules/** }
      - { method: POST, path: /api/v4/*/protected_branches/** }
      - { method: PATCH, path: /api/v4/*/protected_branches/** }
      - { method: DELETE, path: /api/v4/*/protected_branches/** }
      # Their replies hold a new token.
      - { method: POST, path: /api/v4/*access_tokens/** }
      - { method: POST, path: /api/v4/*/deploy_tokens }
  - { host: gitlab.com, port: 443, path: /api/graphql, protocol: graphql, access: read-only }
  - host: gitlab.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: GET, path: /**/info/refs }
      - allow: { method: POST, path: /**/git-upload-pack }
      # To allow `git push`, uncomment:
      # - allow: { method: POST, path: /**/git-receive-pack }

binaries:
  - /usr/bin/glab
  - /usr/local/bin/glab
  - /usr/bin/git
  - /usr/local/bin/git

self_hosted:
  env:
    GITLAB_HOST: "{url}"

verification:
  endpoint: gitlab.com
  path: /api/v4/personal_access_tokens/self
  scopes_field: scopes
