# yaml-language-server: $schema=profile.schema.json
id: bedrock
display_name: Amazon Bedrock
description: Models on Amazon Bedrock
category: inference

credentials:
  - name: access_key_id
    description: AWS access key ID
    env_vars: [AWS_ACCESS_KEY_ID]
    required: true
    saved_login: aws
    refresh: { strategy: aws_sts_assume_role, max_lifetime: 3600, lead_time: 600 }
  - name: secret_access_key
    description: AWS secret access key
    env_vars: [AWS_SECRET_ACCESS_KEY]
    required: true
  - name: session_token
    description: AWS session token, for temporary keys
    env_vars: [AWS_SESSION_TOKEN]
  - name: api_key
    description: Bedrock API key, in place of those
    env_vars: [AWS_BEARER_TOKEN_BEDROCK]
    auth: { style: bearer }
requires_any: true

region_setting: aws_region
endpoints:
  - host: bedrock-runtime.*.amazonaws.com
    port: 443
    protocol: rest
    # A model may be named by its ARN.
    allow_encoded_slash: true
    credential_signing: sigv4
    signing_service: bedrock
    rules:
      - allow: { method: POST, path: /model/*/invoke }
      - allow: { method: POST, path: /model/*/invoke-with-response-stream }
      - allow: { method: POST, path: /model/*/converse }
      - allow: { method: POST, path: /model/*/converse-stream }
      - allow: { method: POST, path: /model/*/count-tokens }
  - host: bedrock.*.amazonaws.com
    port: 443
    protocol: rest
    allow_encoded_slash: true
    credential_signing: sigv4
    rules:
      - allow: { method: GET, path: /foundation-models }
      - allow: { method: GET, path: /foundation-models/* }
      - allow: { method: GET, path: /inference-profiles }
      - allow: { method: GET, path: /inference-profiles/* }

# For an SDK, add your script or its interpreter with --binary.
binaries:
  - /usr/bin/curl
  - /usr/local/bin/curl
  - /usr/bin/aws
  - /usr/local/bin/aws
  - /usr/local/aws-cli/v2/*/dist/aws
  - /snap/aws-cli/*/aws/dist/aws
  - ~/.local/bin/aws

env:
  # Spares the SDKs a wait for a metadata service that is out of reach.
  AWS_EC2_METADATA_DISABLED: "true"

environment:
  config: { AWS_REGION: aws_region, AWS_DEFAULT_REGION: aws_region }
