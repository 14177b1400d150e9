# Ten switches in a row. The channel of s10 passes through the other nine.
version: 1
controller:
  uplinks: [s1]
switches:
  s1: {flags: --flows 4096}
  s2: {flags: --flows 4096}
  s3: {flags: --flows 4096}
  s4: {flags: --flows 4096}
  s5: {flags: --flows 4096}
  s6: {flags: --flows 4096}
  s7: {flags: --flows 4096}
  s8: {flags: --flows 4096}
  s9: {flags: --flows 4096}
  s10: {flags: --flows 4096}
links:
  - s1 s2
  - s2 s3
  - s3 s4
  - s4 s5
  - s5 s6
  - s6 s7
  - s7 s8
  - s8 s9
  - s9 s10
expect:
  - topology matches
steps:
  - restart s5
  - topology matches
