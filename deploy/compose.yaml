# A Prefect server and worker, and a Dask scheduler with two workers.
#
#   PPGASP_AUTH=user:password STUDY_FOLDER=/absolute/folder docker compose -f deploy/compose.yaml up --build
#
# The folder holds study.toml and the runs, and must be writable by user 1000. The study joins Dask with
#   [cluster]
#   address = "tcp://dask-scheduler:8786"
# Only the UI is published, on http://127.0.0.1:4200. Dask has no authentication, so its network is internal.
name: ppgasp

x-ppgasp: &ppgasp
  image: ppgasp
  pull_policy: never
  restart: unless-stopped

x-study: &study "${STUDY_FOLDER:?set STUDY_FOLDER to the folder of study.toml}:/study"

x-client: &client
  PREFECT_API_URL: http://prefect-server:4200/api
  PREFECT_API_AUTH_STRING: ${PPGASP_AUTH:?set PPGASP_AUTH to user:password}
  PPGASP_STUDIES: /study/study.toml

services:
  prefect-server:
    <<: *ppgasp
    # Built once, for all the services.
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: [prefect, server, start, --host, 0.0.0.0, --analytics-off]
    environment:
      PREFECT_SERVER_API_AUTH_STRING: ${PPGASP_AUTH:?set PPGASP_AUTH to user:password}
      PREFECT_SERVER_UI_API_URL: /api
    ports: ["127.0.0.1:4200:4200"]
    volumes: ["prefect:/home/ppgasp/.prefect"]
    networks: [default, inside]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      retries: 40

  prefect-worker:
    <<: *ppgasp
    command: [prefect, worker, start, --pool, ppgasp, --type, process, --limit, "1", --install-policy, never]
    environment: *client
    volumes: [*study]
    networks: [inside]
    depends_on:
      prefect-server: { condition: service_healthy }

  # Registers the deployment, and tries again until the worker has created its pool.
  prefect-deploy:
    <<: *ppgasp
    restart: on-failure
    command: [prefect, --no-prompt, deploy, --prefect-file, /opt/ppgasp/deploy/prefect.yaml, --all]
    environment: *client
    volumes: [*study]
    networks: [inside]
    depends_on: [prefect-worker]

  dask-scheduler:
    <<: *ppgasp
    command: [dask, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    networks: [inside]

  dask-worker:
    <<: *ppgasp
    command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "1", --memory-limit, 2GB, --no-dashboard]
    volumes: [*study]
    networks: [inside]
    depends_on: [dask-scheduler]
    deploy: { replicas: 2 }

networks:
  inside: { internal: true }

volumes:
  prefect:
