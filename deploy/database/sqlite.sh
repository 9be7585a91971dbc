#!/bin/sh
# Keeps fusiond's estimates and summaries in SQLite, each as last revised.
#     sqlite.sh records.sqlite -h BROKER [other options of mosquitto_sub]
# A payload travels in hexadecimal, so nothing in a message is ever read as SQL.
set -eu
database=$1
shift

{
    cat "$(dirname "$0")/schema.sql"
    mosquitto_sub -q 1 -t 'fusiond/+/estimate' -t 'fusiond/+/revised' -t 'fusiond/+/summary/+' \
        -F "INSERT INTO inbox VALUES (CAST(x'%x' AS TEXT));" "$@"
} | sqlite3 "$database" >/dev/null
