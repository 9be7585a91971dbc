# From the repository's root: docker build -f deploy/Dockerfile -t fusiond .
FROM python:3.13-slim AS build
COPY pyproject.toml README.md LICENSE /src/
COPY service /src/service
COPY sensors_sim /src/sensors_sim
RUN python -m venv /opt/fusiond && /opt/fusiond/bin/pip install --no-cache-dir "/src[fast]"

FROM python:3.13-slim
COPY --from=build /opt/fusiond /opt/fusiond
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/fusiond fusiond
ENV PATH=/opt/fusiond/bin:$PATH
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
VOLUME /var/lib/fusiond
EXPOSE 9464
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz')"]
ENTRYPOINT ["fusiond"]
CMD ["run", "/etc/fusiond/fusiond.yaml", "--http", "0.0.0.0:9464"]
