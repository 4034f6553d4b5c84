# yaml-language-server: $schema=profile.schema.json
id: github
display_name: GitHub
description: GitHub API and Git operations
category: source-control

credentials:
  - name: api_token
    description: GitHub personal access token, classic or fine-grained
    env_vars: [GITHUB_TOKEN, GH_TOKEN]
    required: true
    auth: { style: bearer }
    saved_login: gh

endpoints:
  - host: api.github.com
    port: 443
    protocol: rest
    access: read-write
    # GitHub serves each repository under its name and under its number.
    deny_rules:
      - { method: PUT, path: /repos/*/branches/*/protection/** }
      - { method: POST, path: /repos/*/branches/*/protection/** }
      - { method: PATCH, path: /repos/*/branches/*/protection/** }
      - { method: DELETE, path: /repos/*/branches/*/protection/** }
      - { method: POST, path: /repos/*/pulls/*/reviews/** }
      - { method: PUT, path: /repos/*/pulls/*/reviews/** }
      - { method: "*", path: /repos/*/rulesets/** }
      - { method: POST, path: /repos/*/actions/runs/*/approve }
      - { method: POST, path: /repos/*/actions/runs/*/pending_deployments }
      - { method: PUT, path: /repositories/*/branches/*/protection/** }
      - { method: POST, path: /repositories/*/branches/*/protection/** }
      - { method: PATCH, path: /repositories/*/branches/*/protection/** }
      - { method: DELETE, path: /repositories/*/branches/*/protection/** }
      - { method: POST, path: /repositories/*/pulls/*/reviews/** }
      - { method: PUT, path: /repositories/*/pulls/*/reviews/** }
      - { method: "*", path: /repositories/*/rulesets/** }
      - { method: POST, path: /repositories/*/actions/runs/*/approve }
      - { method: POST, path: /repositories/*/actions/runs/*/pending_deployments }
      - { method: "*", path: /orgs/*/rulesets/** }
      - { method: "*", path: /organizations/*/rulesets/** }
  # gh does most of its work here, and mutations reach the same controls.
  - host: api.github.com
    port: 443
    path: /graphql
    protocol: graphql
    access: read-write
    deny_rules:
      - operation_type: mutation
        fields:
          - addPullRequestReview
          - submitPullRequestReview
          - dismissPullRequestReview
          - createBranchProtectionRule
          - updateBranchProtectionRule
          - deleteBranchProtectionRule
          - createRepositoryRuleset
          - updateRepositoryRuleset
          - deleteRepositoryRuleset
          - approveDeployments
  - host: github.com
    port: 443
    protocol: rest
    rules:
      - allow: { method: GET, path: "**" }
      - allow: { method: POST, path: /*/*/git-upload-pack }
      # To allow `git push`, uncomment:
      # - allow: { method: POST, path: /*/*/git-receive-pack }

binaries:
  - /usr/bin/gh
  - /usr/local/bin/gh
  - /usr/bin/git
  - /usr/local/bin/git

# GitHub Enterprise Server has all three on one host.
self_hosted:
  moves:
    - { host: api.github.com, path: /graphql, under: /api }
    - { host: api.github.com, under: /api/v3 }
    - { host: github.com }
  env:
    GH_HOST: "{host}"
    GH_ENTERPRISE_TOKEN: openshell:resolve:env:GITHUB_TOKEN

verification:
  endpoint: api.github.com
  method: GET
  path: /user
  expected_status: 200
