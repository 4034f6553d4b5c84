# yaml-language-server: $schema=profile.schema.json
id: telegram
display_name: Telegram
description: Telegram Bot API
category: messaging

credentials:
  - name: bot_token
    description: Telegram bot token
    env_vars: [TELEGRAM_BOT_TOKEN]
    required: true
    auth:
      style: path
      path_template: /bot{credential}/...
      overrides:
        - { path: /file/**, style: path, path_template: "/file/bot{credential}/..." }

endpoints:
  - host: api.telegram.org
    port: 443
    protocol: rest
    # Where the path names no method, Telegram takes one from the query or the body.
    rules:
      - allow: { method: GET, path: "/bot*/[A-Za-z]*" }
      - allow: { method: POST, path: "/bot*/[A-Za-z]*" }
      - allow: { method: GET, path: "/bot*/test/[A-Za-z]*" }
      - allow: { method: POST, path: "/bot*/test/[A-Za-z]*" }
      - allow: { method: GET, path: /file/** }
      - allow: { method: HEAD, path: /file/** }
    deny_rules:
      # A webhook would send the bot's messages to another server long after the sandbox ends.
      - { method: "*", path: /bot*/setWebhook }
      # They give out another bot's token.
      - { method: "*", path: /bot*/*ManagedBotToken }
      - { method: "*", path: /bot**, query: { method: "**" } }

# A bot runs in an interpreter. Add its script, or the interpreter, with --binary.
binaries:
  - /usr/bin/curl
  - /usr/local/bin/curl

verification:
  endpoint: api.telegram.org
  path: /bot/getMe
