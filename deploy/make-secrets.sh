#!/bin/sh
# Make a random password for each service and each sensor named, in ./secrets. Existing ones are kept.
# Usage: ./make-secrets.sh [SENSOR...]
set -eu
cd "$(dirname "$0")"
[ $# -gt 0 ] || set -- shelf desk door

# The outer folder keeps other users out. The containers' own users must be able to read what is mounted.
umask 022
mkdir -p secrets/mqtt
chmod 700 secrets

make() {
    [ -s "$1" ] || od -An -N18 -tx1 /dev/urandom | tr -d ' \n' > "$1"
}

make secrets/grafana
for user in fusiond viewer "$@"; do
    case $user in
        "" | *[!A-Za-z0-9_-]*) echo "error: '$user': a user name takes letters, digits, _ and - only" >&2; exit 2 ;;
    esac
    make "secrets/mqtt/$user"
done
echo "The passwords are in $PWD/secrets"
