#!/bin/bash
# Git runs this in place of gpg or ssh-keygen. The signature is made outside the sandbox.
set -eu
export LC_ALL=C
host=git-signing.keyfence.internal

case " $* " in
*" -Y sign -n git "*) exec <"${!#}" >"${!#}.sig" ;;
*" -bsau "*) ;;
*" -Y "*) exec ssh-keygen "$@" ;;
*) exec gpg "$@" ;;
esac

# The dot keeps the line breaks at the end.
object=$(cat && echo .)
object=${object%.}
exec 3<>"/dev/tcp/$host/80"
printf 'POST /sign HTTP/1.0\r\nHost: %s\r\nContent-Length: %d\r\n\r\n%s' $host ${#object} "$object" >&3
read -r _ status _ <&3
while read -r line <&3 && [[ $line != $'\r' ]]; do :; done
if [[ $status != 200 ]]; then
    cat <&3 >&2
    exit 1
fi
cat <&3
printf '\n[GNUPG:] SIG_CREATED \n' >&2
