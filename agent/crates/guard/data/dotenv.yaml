# Which values of a dotenv file are no secret. Names are matched in upper case.

# These are plain under any name.
switches: ["", "0", "1", "true", "false", "yes", "no", "on", "off", "null", "none"]

# Under a name with one of these in it, little else is.
secret_names: [AUTH, CERT, CODE, COOKIE, CRED, DSN, HASH, HOOK, KEY, LICENSE, MNEMONIC, OTP, PASS, PIN, PRIVATE, PW,
               SALT, SECRET, SEED, SESSION, SIGN, TOKEN]

# A short number or a duration is plain under a name that ends so, whatever else is in the name.
number_names: [AGE, COUNT, DAYS, DURATION, EXPIRATION, EXPIRES, EXPIRY, IN, INTERVAL, LENGTH, LIFETIME, LIMIT, MINUTES, MS,
               PORT, ROUNDS, SECONDS, SIZE, TIMEOUT, TOKENS, TTL]

# A few ordinary words are plain under a name that ends so, whatever else is in the name.
choice_names: [ALGORITHM, DIR, DOMAIN, DRIVER, FILE, HOST, METHOD, MODE, PATH, PROVIDER, STORE, STRATEGY, TYPE]

# The same, unless the name is a secret's.
word_names: [ADAPTER, ADDR, ADDRESS, APP, BACKEND, BROKERS, BUCKET, CHANNEL, CLIENT, CONNECTION, CURRENCY, DATABASE, DB, DEBUG,
             DISK, EMAIL, ENGINE, ENV, ENVIRONMENT, FORMAT, FROM, HOSTNAME, HOSTS, LANG, LANGUAGE, LEVEL, LOCALE, LOG, MAILER,
             MODEL, MODULE, NAME, OPTIONS, ORIGIN, ORIGINS, PREFIX, PROFILE, PROTOCOL, QUEUE, REGION, REGISTRY, SCHEMA, SCHEME,
             SERVER, SERVERS, STACK, STAGE, TIMEZONE, TITLE, TOPIC, TZ, USER, USERNAME, VERSION]

# These are plain under any other name too.
words: [debug, dev, development, disable, disabled, enabled, error, info, local, localhost, majority, prod, production, require,
        staging, test, trace, warn, warning, 0.0.0.0, 127.0.0.1]
