# yaml-language-server: $schema=profile.schema.json
id: aws
display_name: AWS
description: AWS APIs, signed in the proxy
category: cloud

credentials:
  # With `--config role_arn=...`, the given keys only assume that role, and its keys sign.
  - name: access_key_id
    description: AWS access key ID
    env_vars: [AWS_ACCESS_KEY_ID]
    required: true
    refresh: { strategy: aws_sts_assume_role, max_lifetime: 3600, lead_time: 600 }
  - name: secret_access_key
    description: AWS secret access key
    env_vars: [AWS_SECRET_ACCESS_KEY]
    required: true
  - name: session_token
    description: AWS session token, for temporary keys
    env_vars: [AWS_SESSION_TOKEN]

endpoints:
  - host: "**.amazonaws.com"
    port: 443
    protocol: rest
    access: read-write
    # Lambda and others put ARNs in paths.
    allow_encoded_slash: true
    credential_signing: sigv4

binaries:
  - /usr/bin/aws
  - /usr/local/bin/aws
  - /usr/local/aws-cli/v2/*/dist/aws
  - /snap/aws-cli/*/aws/dist/aws
  - ~/.local/bin/aws

env:
  # Spares the SDKs a wait for a metadata service that is out of reach.
  AWS_EC2_METADATA_DISABLED: "true"
