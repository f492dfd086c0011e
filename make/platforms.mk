# The library for other platforms, and the ways to run it here.

ZIG := $(shell command -v zig)
PLATFORMS = linux-x64-gnu linux-arm64-gnu linux-x64-musl linux-arm64-musl darwin-x64 darwin-arm64
TARGET_linux-x64-gnu = x86_64-linux-gnu.2.17
TARGET_linux-arm64-gnu = aarch64-linux-gnu.2.17
TARGET_linux-x64-musl = x86_64-linux-musl
TARGET_linux-arm64-musl = aarch64-linux-musl
TARGET_darwin-x64 = x86_64-macos.13.0
TARGET_darwin-arm64 = aarch64-macos.13.0

build/platforms/%.so: $(SOURCES) $(HEADERS) make/platforms.mk
	@mkdir -p $(@D)/$$$$ && echo "zig cc: $*" && \
	$(ZIG) cc -target $(TARGET_$*) $(LIBRARY_FLAGS) -O2 -s -Wall -Wextra -Werror -shared -fPIC -pthread \
	  $(if $(filter linux-%,$*),-z nodelete,-install_name libshmbus.so) -o $(@D)/$$$$/libshmbus.so $(SOURCES) && \
	mv $(@D)/$$$$/libshmbus.so $@; status=$$?; rm -rf $(@D)/$$$$; exit $$status

# make test-arm64 [ONLY=test/photon]. On Debian it needs qemu-user-static, gcc-aarch64-linux-gnu and libc6-dev-arm64-cross.
ARM64_CC ?= aarch64-linux-gnu-gcc
ARM64_QEMU ?= qemu-aarch64-static -L /usr/aarch64-linux-gnu
ARM64_BUN = .tools/arm64/node_modules/@oven/bun-linux-aarch64/bin/bun
ARM64_SLOWDOWN ?= 10

$(ARM64_BUN):
	npm install --silent --no-save --no-package-lock --no-audit --no-fund --force --prefix .tools/arm64 \
	  @oven/bun-linux-aarch64@$(BUN_VERSION)

build/arm64/libshmbus.so: $(SOURCES) $(HEADERS)
	@mkdir -p $(@D)
	$(ARM64_CC) $(LIBRARY_FLAGS) $(CFLAGS) $(WARNINGS) $(LINK) -o $@.$$$$ $(SOURCES) && mv $@.$$$$ $@

build/arm64/libshmbus-steps.so: $(SOURCES) $(HEADERS) $(wildcard test/support/*.c)
	@mkdir -p $(@D)
	$(ARM64_CC) $(LIBRARY_FLAGS) $(CFLAGS) $(WARNINGS) $(LINK) -DSHMBUS_STEPS -o $@.$$$$ $(filter %.c,$^) && mv $@.$$$$ $@

.PHONY: test-arm64 test-musl
test-arm64: setup $(ARM64_BUN) build/arm64/libshmbus.so build/arm64/libshmbus-steps.so
	SHMBUS_LIB="$(CURDIR)/build/arm64/libshmbus.so" SHMBUS_TEST_STEPS_LIB="$(CURDIR)/build/arm64/libshmbus-steps.so" \
	SHMBUS_TEST_PREFIX="$(ARM64_QEMU)" SHMBUS_TEST_SLOWDOWN=$(ARM64_SLOWDOWN) $(ARM64_QEMU) $(ARM64_BUN) test --timeout=600000 $(ONLY)

test-musl: setup
	$(BUN) test test/ffi/platforms.test.ts
