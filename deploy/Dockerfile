# From the top of the repository: docker build -f deploy/Dockerfile -t betroth .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin betroth

FROM debian:bookworm-slim
COPY --from=build /src/target/release/betroth /usr/bin/betroth
# A new Docker volume takes its owner from the directory that it is mounted on.
RUN useradd --uid 7401 --user-group --home-dir /var/lib/betroth betroth \
    && install -d -o betroth -g betroth -m 700 /var/lib/betroth /var/lib/betroth-volume
USER 7401:7401
WORKDIR /var/lib/betroth
EXPOSE 7401 7501
ENTRYPOINT ["betroth"]
CMD ["--help"]
