SHELL := bash
.SHELLFLAGS := -o pipefail -c
export CGO_ENABLED ?= 0
# sudo resets PATH, so look for Go where it is usually installed.
CALLERS_HOME := $(if $(SUDO_USER),$(shell getent passwd '$(SUDO_USER)' | cut -d: -f6),$(HOME))
export PATH := $(PATH):/usr/sbin:/sbin:/usr/local/go/bin:/usr/lib/go/bin:/snap/bin:$(CALLERS_HOME)/go/bin:$(CALLERS_HOME)/.local/go/bin

# What the tests and the BPF build need, as COMMAND-OR-FILE:DEBIAN-PACKAGE.
TEST_NEEDS := ip:iproute2 ethtool:ethtool ping:iputils-ping lldpd:lldpd dnsmasq:dnsmasq-base ovs-vswitchd:openvswitch-switch \
	ovs-ofctl:openvswitch-common slapd:slapd osken-manager:python3-os-ken mn:mininet setpriv:util-linux nft:nftables haproxy:haproxy \
	dhclient:isc-dhcp-client curl:curl dig:bind9-dnsutils chromium:chromium etcd:etcd-server
BPF_NEEDS := clang-14:clang-14 llvm-strip-14:llvm-14 /usr/include/bpf/bpf_helpers.h:libbpf-dev \
	/usr/include/linux/bpf.h:linux-libc-dev

PACKAGES ?= ./...
PREFIX ?= /usr/local
ARCHES ?= amd64 arm64
FUZZTIME ?= 5m
SOAK ?= 20m
SEED ?= 1
# Tests that bound memory or depend on speed, which the race detector changes.
RACE_SKIP := TestTwoPortsTakeUnder100MB|TestOfctlWith100000Rules|TestAFloodOfMissesDoesNotDropTheChannel|Allocat|TestPartiesAreSharedAndBelongToOnePolicy
LINT_VERSION := v2.15.0
GOLANGCI_LINT ?= bin/golangci-lint
BPF_DIR ?= bpf
GO_TEST := go test -count=1 -json -timeout 9m

.PHONY: build demo test test-race soak test-vm lint bpf fuzz clean help

build: ## build bin/weir, a static binary
	@command -v go >/dev/null || { echo 'cannot find Go: install it, or run: sudo env "PATH=$$PATH" make $(MAKECMDGOALS)' >&2; exit 1; }
	CGO_ENABLED=0 go build -o bin/weir ./cmd/weir

demo: build ## run a small office under a policy, and race the Linux bridge (as root)
	bin/weir lab demo

# The end-to-end tests run last and alone: their labs want the cores.
test: export WEIR := $(CURDIR)/bin/weir
test: build ## run the tests of PACKAGES (as root); a skipped test is a failure
	@((EUID == 0)) || { echo "make test needs root, to make network namespaces: sudo make test" >&2; exit 1; }
	@.ci/need $(TEST_NEEDS)
	@all=$$(go list -e $(PACKAGES)) || exit; \
	{ status=0; \
	  for group in "$$(grep -Ev '/e2e(/|$$)' <<<"$$all")" "$$(grep -E '/e2e(/|$$)' <<<"$$all")"; do \
	    [[ -z $$group ]] || $(GO_TEST) $$group || status=1; \
	  done; exit $$status; } | go run ./scripts/testreport

# A lab's processes report their races to files, since most end by SIGKILL.
test-race: ## run the tests of PACKAGES, and the labs' weir, under the race detector (as root)
	@((EUID == 0)) || { echo "make test-race needs root, to make network namespaces: sudo make test-race" >&2; exit 1; }
	@.ci/need gcc:gcc /usr/include/stdlib.h:libc6-dev $(TEST_NEEDS)
	CGO_ENABLED=1 go build -race -o bin/weir-race ./cmd/weir
	@all=$$(go list -e $(PACKAGES)) && reports=$$(mktemp -d) || exit; trap 'rm -r "$$reports"' EXIT; status=0; \
	packages=$$(grep -Ev '/e2e(/|$$)' <<<"$$all"); labs=$$(grep -E '/e2e(/|$$)' <<<"$$all"); \
	[[ -z $$packages ]] || CGO_ENABLED=1 go test -race -count=1 -timeout 30m -skip '$(RACE_SKIP)' $$packages || status=1; \
	[[ -z $$labs ]] || WEIR="$(CURDIR)/bin/weir-race" GORACE="log_path=$$reports/race atexit_sleep_ms=0" \
	  go test -count=1 -timeout 30m -parallel 2 -skip '$(RACE_SKIP)' $$labs || status=1; \
	! grep -rh '' "$$reports" && exit $$status

soak: build ## run traffic under faults for SOAK, in each enforcement mode by turns (as root)
	@((EUID == 0)) || { echo "make soak needs root, to make network namespaces: sudo make soak" >&2; exit 1; }
	@.ci/need ip:iproute2 nft:nftables
	WEIR="$(CURDIR)/bin/weir" go test -tags soak -count=1 -timeout 0 -v -run '^TestSoak$$' ./e2e -soak $(SOAK) -seed $(SEED)

test-vm: build ## run CHECKS on Debian's KERNELS (6.1 6.12), with emulated cards and systemd, under QEMU (as root)
	@((EUID == 0)) || { echo "make test-vm needs root, to make a Debian root and network namespaces: sudo make test-vm" >&2; exit 1; }
	@.ci/need qemu-system-x86_64:qemu-system-x86 mmdebstrap:mmdebstrap /usr/share/doc/busybox-static:busybox-static \
		cpio:cpio mke2fs:e2fsprogs depmod:kmod xz:xz-utils ip:iproute2 socat:socat
	scripts/vm/run

lint: $(filter bin/golangci-lint,$(GOLANGCI_LINT)) ## run golangci-lint on PACKAGES, tests included
	$(GOLANGCI_LINT) run --allow-parallel-runners $(PACKAGES)

bin/golangci-lint:
	GOBIN="$(CURDIR)/bin" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

# One compiler version and no absolute paths: the objects are the same from any folder.
bpf: ## compile the BPF programs; commit bpf/*.o with their source
	@.ci/need $(BPF_NEEDS)
	for source in bpf/*.c; do object="$(BPF_DIR)/$$(basename $$source .c).o"; \
	  clang-14 -O2 -g -target bpf -mcpu=v3 -Wall -Werror -fno-strict-aliasing -fdebug-compilation-dir=. \
	    -I/usr/include/$(shell uname -m)-linux-gnu -c $$source -o "$$object" && llvm-strip-14 -g "$$object" || exit; \
	done

fuzz: ## run the fuzz tests of PACKAGES that match FUZZ, FUZZJOBS at once, for FUZZTIME each
	@FUZZ='$(value FUZZ)' FUZZTIME=$(FUZZTIME) FUZZJOBS=$(FUZZJOBS) scripts/fuzz $(PACKAGES)

.PHONY: install deb test-package test-arm64

install: build ## install under DESTDIR and PREFIX, with units, man pages and completions
	packaging/install bin/weir "$(DESTDIR)" "$(PREFIX)"

deb: build ## build a Debian package in dist/ for each of ARCHES
	packaging/deb $(ARCHES)

test-package: build ## run the demo from the installed package, and from go install (as root)
	@((EUID == 0)) || { echo "make test-package needs root, to make namespaces: sudo make test-package" >&2; exit 1; }
	@.ci/need systemd-analyze:systemd man:man-db setpriv:util-linux git:git
	VERSION=0~test packaging/deb $$(go env GOHOSTARCH)
	package=dist/weir_0~test_$$(go env GOHOSTARCH).deb; trap 'rm $$package' EXIT; packaging/test $$package

# qemu-user emulates neither BPF nor packet sockets. In a user namespace the tests are not root, so those skip.
test-arm64: ## run the tests of PACKAGES that need no root, for arm64 under qemu
	@.ci/need qemu-aarch64-static:qemu-user-static
	GOARCH=arm64 go test -count=1 -timeout 20m -exec "$$( ((EUID)) || echo unshare --user) qemu-aarch64-static" $(PACKAGES)

clean: ## remove what was built
	rm -rf bin dist

help: ## list these targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "  make %-12s %s\n", $$1, $$2}' Makefile
