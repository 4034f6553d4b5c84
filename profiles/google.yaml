# yaml-language-server: $schema=profile.schema.json
id: google
display_name: Google
description: Google Workspace APIs
category: cloud

credentials:
  - name: access_token
    description: Google OAuth access token, refreshed on the host
    env_vars: [GOOGLE_ACCESS_TOKEN]
    required: true
    auth: { style: bearer }
    refresh:
      strategy: oauth2
      token_url: https://oauth2.googleapis.com/token
      authorization_url: https://accounts.google.com/o/oauth2/v2/auth
      # Without these, Google issues no refresh token.
      authorization_params: { access_type: offline, prompt: consent }
      device_authorization_url: https://oauth2.googleapis.com/device/code
      client_secret_env: GOOGLE_CLIENT_SECRET
      scopes:
        - https://www.googleapis.com/auth/gmail.modify
        - https://www.googleapis.com/auth/calendar
        - https://www.googleapis.com/auth/drive.file
      max_lifetime: 3600
      lead_time: 600
      source: ~/.config/gcloud/application_default_credentials.json

endpoints:
  # gcloud's login is good for all of Google Cloud, much of which answers on this host too.
  - { host: www.googleapis.com, port: 443, path: /calendar/v3/**, protocol: rest, access: read-write }
  - { host: www.googleapis.com, port: 443, path: "/drive/v[23]/**", protocol: rest, access: read-write }
  - { host: www.googleapis.com, port: 443, path: "/upload/drive/v[23]/**", protocol: rest, access: read-write }
  - { host: www.googleapis.com, port: 443, path: /gmail/v1/**, protocol: rest, access: read-write }
  - { host: www.googleapis.com, port: 443, path: /upload/gmail/v1/**, protocol: rest, access: read-write }
  - host: www.googleapis.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: /batch/calendar/v3 }
      - allow: { method: POST, path: "/batch/drive/v[23]" }
      - allow: { method: GET, path: /oauth2/v2/userinfo }
  - { host: gmail.googleapis.com, port: 443, protocol: rest, access: read-write }
  - { host: docs.googleapis.com, port: 443, protocol: rest, access: read-write }
  - { host: sheets.googleapis.com, port: 443, protocol: rest, access: read-write }

binaries:
  - /usr/bin/curl
  - /usr/local/bin/curl
