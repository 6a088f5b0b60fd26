#cloud-config
# User data for an EC2 c5.9xlarge (36 vCPUs, 72 GB) on Debian 12, as a target of `rowcast bench`.
# PostgreSQL listens on loopback alone: docs/operating/bench.md shows the SSH tunnel, and how to install the extension.

package_update: true
packages:
  - build-essential
  - postgresql-15
  - postgresql-server-dev-15

write_files:
  - path: /etc/postgresql/15/main/conf.d/rowcast-profile.conf
    # Written after the package has made its cluster.
    defer: true
    permissions: "0644"
    content: |
      shared_buffers = '18GB'
      effective_cache_size = '54GB'
      work_mem = '256MB'
      random_page_cost = '1.1'
      max_parallel_workers_per_gather = '0'
      jit = 'off'
      maintenance_work_mem = '2GB'
      max_wal_size = '16GB'

runcmd:
  - [systemctl, restart, postgresql]
  # Package upgrades would otherwise start in the middle of a timing.
  - [systemctl, disable, --now, apt-daily.timer, apt-daily-upgrade.timer]
