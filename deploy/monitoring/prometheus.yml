# For a Prometheus on the supervisor's computer. docs/monitoring.md says how to scrape from another.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert rules look for this name.
  - job_name: clockchoir
    static_configs:
      - targets: ["127.0.0.1:8470"]
