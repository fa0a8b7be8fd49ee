# From the repository's root: docker build -f deploy/Dockerfile -t ppgasp .
FROM python:3.11-slim

# GDAL's wheel links to the system's XML parser.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/ppgasp
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY ppgasp_core ppgasp_core
COPY flows flows
COPY deploy/prefect.yaml deploy/prefect.yaml
RUN pip install --no-cache-dir -c constraints.txt ".[excel,gis,r,s3]"

RUN useradd --create-home --uid 1000 ppgasp && install -d -o ppgasp /home/ppgasp/.prefect
USER ppgasp
WORKDIR /home/ppgasp
ENV PREFECT_SERVER_ANALYTICS_ENABLED=false \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/ppgasp/.prefect/ui
CMD ["ppgasp", "--help"]
