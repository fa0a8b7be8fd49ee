# A nightly run of one study, and its scenarios, on a process work pool. In the environment where ppgasp is installed:
#
#   export PREFECT_API_URL=http://127.0.0.1:4200/api PPGASP_STUDIES=/absolute/path/to/study.toml
#   prefect worker start --pool ppgasp --type process --limit 1 --install-policy never &
#   prefect --no-prompt deploy --prefect-file deploy/prefect.yaml --all
#
# So that a scenario need not wait for the nightly run, start a second worker with --work-queue scenarios.
name: ppgasp

# ppgasp is installed where the worker runs, so there is no code to fetch.
pull: []

deployments:
  - name: nightly
    description: Reads the runs that are new and redoes what is stale.
    entrypoint: ppgasp_flows.flows.study_flow
    parameters:
      study: "{{ $PPGASP_STUDIES }}"
    # None: a slot on the server would outlive a killed run, and block the later ones. The worker's --limit and the
    # workdir's lock keep runs apart.
    concurrency_limit: null
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    work_pool:
      name: ppgasp
      job_variables: &job
        env:
          # The only study file that a run from the UI may name.
          PPGASP_STUDIES: "{{ $PPGASP_STUDIES }}"
          PREFECT_SERVER_ANALYTICS_ENABLED: "false"
          DO_NOT_TRACK: "1"

  - name: scenario
    description: 'Maps one scenario. Give its inputs as {"volume": 2e6, "direction": 200}.'
    entrypoint: ppgasp_flows.flows.scenario_flow
    parameters:
      study: "{{ $PPGASP_STUDIES }}"
    work_pool:
      name: ppgasp
      work_queue_name: scenarios
      job_variables: *job
