# Every name that the policy uses is defined here.
version: 1
policy: office.policy
enforcement: flows
switches: [s1, s2, s3, s4]
addresses:
  subnet: 10.0.0.0/24
  pool: 10.0.0.100-10.0.0.199
hosts:
  desk: {mac: "02:00:00:00:00:01"}
  laptop: {mac: "02:00:00:00:00:02"}
  web: {mac: "02:00:00:00:00:03", ip: 10.0.0.10}
  printer: {mac: "02:00:00:00:00:04", ip: 10.0.0.11, at: "s4:printer"}
groups:
  servers: [web, printer]
dns:
  who: [desk]
