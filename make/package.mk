# With zig on PATH, the tarball has a library for every platform; without, this machine's alone.
DIST ?= dist
PACKED = $(if $(ZIG),$(PLATFORMS:%=build/platforms/%.so),build/libshmbus.so)

.PHONY: package
package: $(PACKED) node_modules/.installed
	@$(BUN) scripts/package/main.ts "$(DIST)" $(PACKED)
