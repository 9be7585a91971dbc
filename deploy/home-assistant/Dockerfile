# The Supervisor builds this, and sees only this folder. package.sh puts fusiond's wheel into it.
FROM python:3.13-slim
COPY fusiond-*.whl /tmp/
RUN pip install --no-cache-dir /tmp/fusiond-*.whl && rm /tmp/fusiond-*.whl
ENV MPLCONFIGDIR=/data/matplotlib
# Ingress connects from 172.30.32.2.
CMD ["python", "-m", "fusiond.app", "--supervisor", "http://supervisor", "--config", "/config/fusiond.yaml", \
     "--data", "/data", "--listen", "0.0.0.0:8099", "--peer", "172.30.32.2"]
