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
# Compiled for the builder's processor. On another kind, a worker starts as on an empty cache.
RUN python -c "import proxflow; proxflow.warm_up()"
EXPOSE 8000
# http.client knows no proxy. A link to another container can leave an address in PROXFLOW_PORT.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import http.client as h, os; p = os.environ['PROXFLOW_PORT']; c = h.HTTPConnection('127.0.0.1', int(p) if p.isdecimal() else 8000, timeout=3); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["proxflow"]
CMD ["serve"]
