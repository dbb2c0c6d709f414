# The server's image; see docs/compose.md. It builds with or without BuildKit.

# All of one Debian release: the server orders text itself only with PostgreSQL's own glibc.
ARG RUST_IMAGE=rust:1-slim-trixie
ARG DEBIAN_IMAGE=debian:trixie-slim
ARG POSTGRES_IMAGE=postgres:17-trixie

FROM ${POSTGRES_IMAGE} AS postgres

FROM ${DEBIAN_IMAGE} AS runtime
# Without the database's locale, every ORDER BY on text would be forwarded.
COPY --from=postgres /usr/lib/locale /usr/lib/locale
# For a volume, which takes this owner. Not the default store: rows would go with the container.
RUN mkdir -p /var/lib/hmhybrid/archive && chown 65532:65532 /var/lib/hmhybrid/archive
# The server needs neither an account nor a home.
USER 65532:65532
# Beyond loopback, so it starts only with a token or with HMHYBRID_ALLOW_UNAUTHENTICATED.
ENV HMHYBRID_GRPC_LISTEN=0.0.0.0:7432
EXPOSE 7432
# The start period is for loading large tables. It ends with the first success.
HEALTHCHECK --interval=3s --timeout=15s --start-period=10m \
    CMD ["hmhybrid", "status", "--healthy"]
ENTRYPOINT ["hmhybrid"]
CMD ["serve"]

# For a context that holds a binary already built. It comes before `build`, because the classic
# builder runs every stage above its target.
FROM runtime AS prebuilt
COPY . /usr/local/bin/

FROM ${RUST_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN cargo install --locked --path cli --profile "$PROFILE" --root /out

FROM runtime AS server
COPY --from=build /out/bin/hmhybrid /usr/local/bin/
