version: "2"
run:
  build-tags: [soak, vm]
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, misspell, nilerr, unconvert, usestdlibvars, wastedassign]
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    depguard:
      # Imports point down the list in docs/architecture.md.
      rules:
        leaves:
          files: ["${base-path}/internal/**", "${base-path}/bpf/**", "!$test", "!**/switchtest/**"]
          deny:
            - pkg: github.com/weirswitch/weir/datapath
            - pkg: github.com/weirswitch/weir/switchcore
            - pkg: github.com/weirswitch/weir/policycore
            - pkg: github.com/weirswitch/weir/manager
            - pkg: github.com/weirswitch/weir/controller
            - pkg: github.com/weirswitch/weir/testbed
        datapath:
          files: ["${base-path}/datapath/**", "!$test"]
          deny:
            - pkg: github.com/weirswitch/weir/switchcore
            - pkg: github.com/weirswitch/weir/policycore
            - pkg: github.com/weirswitch/weir/manager
            - pkg: github.com/weirswitch/weir/controller
            - pkg: github.com/weirswitch/weir/testbed
        cores:
          files: ["${base-path}/switchcore/**", "${base-path}/policycore/**", "!$test"]
          deny:
            - pkg: github.com/weirswitch/weir/manager
            - pkg: github.com/weirswitch/weir/controller
            - pkg: github.com/weirswitch/weir/testbed
        manager:
          files: ["${base-path}/manager/**", "!$test"]
          deny:
            - pkg: github.com/weirswitch/weir/controller
            - pkg: github.com/weirswitch/weir/testbed
        controller:
          files: ["${base-path}/controller/**", "!$test"]
          deny:
            - pkg: github.com/weirswitch/weir/datapath
            - pkg: github.com/weirswitch/weir/switchcore
            - pkg: github.com/weirswitch/weir/policycore
            - pkg: github.com/weirswitch/weir/manager
            - pkg: github.com/weirswitch/weir/testbed
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
