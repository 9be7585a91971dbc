#!/bin/sh
# Turn a folder with one password file for each user into Mosquitto's hashed password file.
# Usage: passwords.sh FOLDER OUTPUT
set -eu
umask 077
rm -f "$2"
for file in "$1"/*; do
    printf '%s:%s\n' "$(basename "$file")" "$(cat "$file")"
done > "$2"
mosquitto_passwd -U "$2"
