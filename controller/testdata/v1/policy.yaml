version: 1
policy: main.policy
switches: [s1, s2]
addresses: {subnet: 10.0.0.0/24}
hosts:
  desk: {mac: "02:00:00:00:00:01", ip: 10.0.0.1}
  web: {mac: "02:00:00:00:00:02", ip: 10.0.0.2}
users: {file: passwords}
journal: {retention: 2500000h} # so that the samples are never trimmed
