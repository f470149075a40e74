# Example alerts for one gfs cluster. docs/runbook.md says what to do about each.
groups:
  - name: gfs
    rules:
      - alert: GfsNoLeader
        expr: absent(gfs_master_leads == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No master leads, so nothing can be opened or changed"
      - alert: GfsChunksUnavailable
        expr: gfs_cluster_unavailable_chunks > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} chunks have no copy in reach. `gfs fsck` names their files"
      - alert: GfsNotWritable
        expr: gfs_cluster_writable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The cluster takes no writes. `gfs status` says why"
      - alert: GfsAlarm
        expr: gfs_cluster_alarms > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "`gfs status` shows an alarm"
      - alert: GfsServerDown
        expr: up{job=~"gfs-.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      - alert: GfsServerUnwell
        expr: gfs_server_healthy == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot do all of its job. Its /healthz says why"
      - alert: GfsMasterDiskLow
        expr: gfs_master_disk_available_bytes < 2 * gfs_master_disk_needed_bytes
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The disk of the master {{ $labels.instance }} is nearly full"
      - alert: GfsMasterNotHeard
        expr: gfs_cluster_master_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The leader does not hear the master {{ $labels.master }}"
      - alert: GfsChunkserverDead
        expr: gfs_cluster_chunkserver_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The chunkserver {{ $labels.chunkserver }} in rack {{ $labels.rack }} is dead"
      - alert: GfsDiskOutOfService
        expr: gfs_disk_serving == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.dir }} on {{ $labels.instance }} does not serve"
      - alert: GfsRepairBehind
        expr: gfs_cluster_chunks_below_goal > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Chunks have had too few copies for half an hour"
      - alert: GfsSpaceLow
        expr: gfs_cluster_available_bytes / gfs_cluster_capacity_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Less than a tenth of the space is free"
      - alert: GfsCorruptReads
        # The second part is for a series that is above 0 when it is first scraped.
        expr: >-
          increase(gfs_requests_total{outcome="corrupt"}[1h]) > 0
          or (gfs_requests_total{outcome="corrupt"} > 0
          unless last_over_time(gfs_requests_total{outcome="corrupt"}[1d] offset 1h))
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has read data that failed its checksum"
      - alert: GfsReplicasDamaged
        expr: >-
          increase(gfs_damaged_replicas_total[1h]) > 0
          or (gfs_damaged_replicas_total > 0
          unless last_over_time(gfs_damaged_replicas_total[1d] offset 1h))
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found a replica damaged or missing"
      - alert: GfsConnectionsEvicted
        expr: rate(gfs_evicted_connections_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has more callers than --connections"
