# Shared by the scripts that drive the Compose stack. They run from the repository's root.
. scripts/common.sh

if docker compose version >/dev/null 2>&1; then
    compose() { docker compose "$@"; }
elif have docker-compose; then
    compose() { docker-compose "$@"; }
else
    say "could not find \`docker compose\` or \`docker-compose\`"
    say "HINT: Install Docker Compose 1.29 or later."
    exit 1
fi

# $1: a service. $2: a Go template.
inspect() {
    docker inspect --format "$2" "$(compose ps --all --quiet "$1")"
}

server_address() {
    compose port server 7432
}

# Asks the container, since the password may have come from .env.
database_url() {
    echo "postgres://app:$(compose exec -T postgres printenv APP_PASSWORD)@$(compose port postgres 5432)/app"
}

# Compose 1 has no `up --wait`. The health check's start period bounds this loop.
await_server() {
    container=$(compose ps --all --quiet server)
    template='{{.State.Status}} {{.State.Health.Status}} {{.RestartCount}}'
    # A server that keeps exiting is restarted, and so would be starting for ever.
    restarts=$(docker inspect --format '{{.RestartCount}}' "$container")
    while state=$(docker inspect --format "$template" "$container"); do
        case $state in
        "running healthy "*) return ;;
        "running starting $restarts") sleep 0.5 ;;
        *) break ;;
        esac
    done
    compose logs --tail 20 server >&2
    say "the server did not become healthy"
    return 1
}
