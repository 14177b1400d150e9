version: 1
switches: [s1, s2, s3, s4, s5, s6, s7, s8]
