# yaml-language-server: $schema=profile.schema.json
id: vertex
display_name: Vertex AI
description: Models on Google's Vertex AI
category: inference

requires_any: true
# As in Google's own libraries, a key file wins over the login.
credentials:
  - name: service_account
    description: The key file that GOOGLE_APPLICATION_CREDENTIALS names
    auth: { style: bearer }
    refresh:
      strategy: google_service_account_jwt
      token_url: https://oauth2.googleapis.com/token
      scopes: [https://www.googleapis.com/auth/cloud-platform]
      max_lifetime: 3600
  - name: access_token
    description: The login of `gcloud auth application-default login`, refreshed on the host
    env_vars: [VERTEX_ACCESS_TOKEN]
    auth: { style: bearer }
    refresh:
      strategy: oauth2
      token_url: https://oauth2.googleapis.com/token
      max_lifetime: 3600
      source: ~/.config/gcloud/application_default_credentials.json

region_setting: GOOGLE_CLOUD_LOCATION
endpoints:
  # The token opens all of Google Cloud, so only calls to published models are allowed.
  - &models
    host: aiplatform.googleapis.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: POST, path: "/v1*/projects/*/locations/*/publishers/*/models/*:generateContent" }
      - allow: { method: POST, path: "/v1*/projects/*/locations/*/publishers/*/models/*:streamGenerateContent" }
      - allow: { method: POST, path: "/v1*/projects/*/locations/*/publishers/*/models/*:countTokens" }
      - allow: { method: POST, path: "/v1*/projects/*/locations/*/publishers/*/models/*:embedContent" }
      - allow: { method: POST, path: "/v1*/projects/*/locations/*/publishers/*/models/*:predict" }
      - allow: { method: POST, path: "/v1*/projects/*/locations/*/publishers/*/models/*:rawPredict" }
      - allow: { method: POST, path: "/v1*/projects/*/locations/*/publishers/*/models/*:streamRawPredict" }
  - { <<: *models, host: "*-aiplatform.googleapis.com" }
  - { <<: *models, host: aiplatform.*.rep.googleapis.com }

# For an SDK, add your script or its interpreter with --binary.
binaries:
  - /usr/bin/curl
  - /usr/local/bin/curl

environment:
  config:
    GOOGLE_CLOUD_LOCATION: GOOGLE_CLOUD_LOCATION
    GOOGLE_CLOUD_PROJECT: GOOGLE_CLOUD_PROJECT

discovery:
  config_env_vars:
    - GOOGLE_CLOUD_LOCATION
    - GOOGLE_CLOUD_PROJECT
