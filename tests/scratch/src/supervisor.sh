# Keeps one PostgreSQL cluster for as long as standard input stays open. However its owner ends,
# the input closes, and the cluster and its folder go.
#
# Reads one command a line. Answers with what it printed, then a line "=ok" or "=failed".

exec 2>&1
folder=

stop() {
    pg_ctl stop --pgdata="$folder/data" --mode=immediate --silent
}

clean_up() {
    trap '' HUP INT TERM
    if [ -n "$folder" ]; then
        stop >/dev/null 2>&1
        rm -rf "$folder"
    fi
}

make_folder() {
    # /var/tmp comes before /tmp, which is often in memory, where fsync would cost nothing.
    for parent in "${TMPDIR:-/var/tmp}" /var/tmp /tmp; do
        folder=$(mktemp -d "$parent/hmhybrid-pg.XXXXXX" 2>/dev/null) && break
    done
    [ -n "$folder" ] || { echo "no temporary folder is writable"; return 1; }
}

# $1: the address to listen on. $2: the superuser's password.
init() {
    make_folder || return
    echo "$2" >"$folder/password"
    initdb --pgdata="$folder/data" --username=postgres --pwfile="$folder/password" \
        --auth=md5 --encoding=UTF8 --locale=C --no-sync >/dev/null || return
    # A superuser can run programs, so it needs a password. md5, as SCRAM is slow in debug builds.
    printf '%s\n' 'host all postgres all md5' 'host replication postgres all md5' \
        'host all all all trust' >"$folder/data/pg_hba.conf"
    printf '%s\n' "listen_addresses = '$1'" "unix_socket_directories = ''" \
        "max_connections = 300" "timezone = 'UTC'" >>"$folder/data/postgresql.conf"
}

# In place of init. $1: the superuser's URL for the primary.
copy() {
    make_folder && pg_basebackup --dbname="$1" --pgdata="$folder/data" --write-recovery-conf \
        --checkpoint=fast --no-manifest --no-sync
}

# $1: the port.
start() {
    : >"$folder/log"
    pg_ctl start --pgdata="$folder/data" --log="$folder/log" --options="-p $1" --silent && return
    tail -n 20 "$folder/log"
    return 1
}

trap clean_up EXIT
trap exit HUP INT TERM PIPE

while read -r command first second; do
    if "$command" "$first" "$second" </dev/null; then echo =ok; else echo =failed; fi
done
