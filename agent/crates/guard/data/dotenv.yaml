# Which values of a dotenv file are no secret. Names are matched in upper case.

# These are plain under any name.
switches: ["", "0", "1", "true", "false", "yes", "no", "on", "off", "null", "none"]

# Under a name with one of these in it, little else is.
secret_names: [AUTH, CERT, CODE, COOKIE, CRED, DSN, HASH, HOOK, KEY, LICENSE, MNEMONIC, OTP, PASS, PIN, PRIVATE, PW,
               SALT, SECRET, SEED, SESSION, SIGN, TOKEN]

# A short number is plain under a name that ends so, whatever else is in the name.
number_names: [AGE, COUNT, DAYS, EXPIRY, LENGTH, LIMIT, MINUTES, MS, PORT, ROUNDS, SECONDS, SIZE, TIMEOUT, TOKENS, TTL]

# A few ordinary words are plain under a name that ends so.
word_names: [ADDR, ADDRESS, BACKEND, BUCKET, CHANNEL, CONNECTION, DATABASE, DB, DEBUG, DIR, DOMAIN, DRIVER, EMAIL, ENGINE,
             ENV, ENVIRONMENT, FILE, FORMAT, HOST, HOSTNAME, HOSTS, LANG, LEVEL, LOCALE, LOG, MODE, MODEL, MODULE, NAME,
             OPTIONS, ORIGIN, ORIGINS, PATH, PREFIX, PROFILE, PROVIDER, REGION, SCHEMA, STAGE, TIMEZONE, TITLE, TYPE, TZ,
             USER, USERNAME, VERSION]

# These are plain under any other name too.
words: [debug, dev, development, disable, disabled, enabled, error, info, local, localhost, prod, production, require,
        staging, test, trace, warn, warning, 0.0.0.0, 127.0.0.1]
