# A site that dials out. It has no Ray, and listens on no port.
# From the repository's root: docker build -f deploy/site/Dockerfile -t dfal-site .
FROM python:3.11-slim-bookworm

COPY constraints.txt /source/
COPY workers /source/workers
# For tables in a bucket, install "/source/workers[buckets]".
RUN pip install --no-cache-dir --constraint /source/constraints.txt /source/workers

# A new volume takes its folder's owner and mode.
RUN useradd --create-home --uid 1000 dfal \
    && install -d -o dfal -g dfal /data \
    && install -d -o dfal -g dfal -m 700 /audit /cache
USER 1000
WORKDIR /data
# Without a folder that lasts, every start would compile the kernels again.
ENV NUMBA_CACHE_DIR=/cache

CMD ["dfal", "site", "run", "--help"]
