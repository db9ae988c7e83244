# From the repository's root: docker build -f deploy/Dockerfile -t rendezvous .

FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY deploy/build_hook.py deploy/
COPY rendezvous rendezvous
COPY simulations simulations
RUN python -m venv /opt/rendezvous && /opt/rendezvous/bin/pip install --no-cache-dir '.[all]'

FROM python:3.11-slim
COPY --from=build /opt/rendezvous /opt/rendezvous
RUN install -d -o 10001 -g 10001 -m 0700 /data
USER 10001:10001
ENV PATH=/opt/rendezvous/bin:$PATH RENDEZVOUS_DATA_DIR=/data
VOLUME /data
EXPOSE 4000/tcp 4000/udp 8443/tcp
ENTRYPOINT ["rendezvous"]
CMD ["--help"]
