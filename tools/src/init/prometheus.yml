# Scrapes a gfs cluster. Use it as it is, or copy its jobs into your own.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: gfs-master
    scheme: https
    tls_config: {ca_file: ca.crt, cert_file: monitor.pem, key_file: monitor.pem}
    static_configs:
      - targets: @masters@
  - job_name: gfs-chunkserver
    scheme: https
    tls_config: {ca_file: ca.crt, cert_file: monitor.pem, key_file: monitor.pem}
    static_configs:
      - targets: @chunkservers@
