/** The path of the C library for this platform. */
export function locateLibrary(): string {
  if (typeof Bun === "undefined") throw new Error("it needs Bun, because it binds its C library with bun:ffi");
  if (Bun.semver.order(Bun.version, "1.4.0") < 0) {
    throw new Error(`it needs Bun 1.4 or later and this is ${Bun.version}; run "bun upgrade"`);
  }
  return process.env.SHMBUS_LIB || `${import.meta.dir}/../build/libshmbus.so`;
}
