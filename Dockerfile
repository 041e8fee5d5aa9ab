FROM python:3.11-slim-bookworm AS build
WORKDIR /source
RUN python -m venv /opt/proxflow
COPY requirements/run.txt ./
RUN /opt/proxflow/bin/pip install --no-cache-dir --require-hashes --requirement run.txt
COPY . .
RUN /opt/proxflow/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home proxflow && install --directory --owner proxflow --mode 700 /data
COPY --from=build /opt/proxflow /opt/proxflow
ENV PATH=/opt/proxflow/bin:$PATH \
    NUMBA_CACHE_DIR=/home/proxflow/kernels \
    PROXFLOW_HOST=0.0.0.0 \
    PROXFLOW_PORT=8000 \
    PROXFLOW_DATA_DIR=/data
USER 10001
WORKDIR /home/proxflow
# Compiled for the builder's processor. On another kind, a worker compiles them again before it is ready.
RUN python -c "import proxflow; proxflow.warm_up()"
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import os, urllib.request as u; u.urlopen(f\"http://127.0.0.1:{os.environ['PROXFLOW_PORT']}/healthz\", timeout=3)"]
ENTRYPOINT ["proxflow"]
CMD ["serve"]
