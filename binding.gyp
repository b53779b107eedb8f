{
  "variables": {
    # A checkout builds with warnings as errors. An installation must survive a newer compiler.
    "millrace_werror%": 0,
    # Set for the binaries that are packed, which have to load on older systems.
    "millrace_prebuild%": 0
  },
  "targets": [
    {
      "target_name": "millrace",
      "sources": [
        "native/binding/addon.cc",
        "native/binding/arena_binding.cc",
        "native/binding/arguments.cc",
        "native/binding/codec_binding.cc",
        "native/codec/adler32.cc",
        "native/codec/crc32c.cc",
        "native/codec/fastlz_compress.cc",
        "native/codec/fastlz_decompress.cc",
        "native/codec/lz4_decompress.cc",
        "native/codec/lz4_fast.cc",
        "native/codec/lz4_high.cc",
        "native/codec/snappy_compress.cc",
        "native/codec/snappy_decompress.cc",
        "native/codec/xxh32.cc",
        "native/binding/direct_watches.cc",
        "native/binding/loop_binding.cc",
        "native/binding/shared_memory_binding.cc",
        "native/binding/socket_binding.cc",
        "native/binding/tls_binding.cc",
        "native/binding/transfer_binding.cc",
        "native/binding/watcher.cc",
        "native/io/datagram_receiver.cc",
        "native/io/datagram_sender.cc",
        "native/io/endpoint.cc",
        "native/io/poller.cc",
        "native/io/ring.cc",
        "native/io/socket.cc",
        "native/io/socket_file.cc",
        "native/io/socket_options.cc",
        "native/io/stream_mover.cc",
        "native/memory/arena.cc",
        "native/memory/chunk.cc",
        "native/memory/mapping.cc",
        "native/memory/size_classes.cc",
        "native/tls/connection.cc",
        "native/tls/context.cc",
        "native/tls/openssl.cc",
        "native/tls/peer.cc"
      ],
      "include_dirs": ["native", "<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": [
        "NAPI_VERSION=8",
        "NODE_ADDON_API_CPP_EXCEPTIONS",
        "NODE_ADDON_API_CPP_EXCEPTIONS_ALL",
        "NODE_ADDON_API_DISABLE_DEPRECATED",
        "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"
      ],
      "cflags!": ["-fno-exceptions"],
      "cflags_cc!": ["-fno-exceptions", "-std=gnu++20"],
      "cflags_cc": ["-std=gnu++17", "-fvisibility=hidden", "-Wall", "-Wextra"],
      # OpenSSL keeps callbacks into the addon after the worker that loaded it has ended.
      "ldflags": ["-Wl,-z,nodelete"],
      "conditions": [
        ["millrace_werror==1", { "cflags_cc": ["-Werror"] }],
        [
          "millrace_prebuild==1",
          {
            "sources": ["native/prebuild/old_runtime.cc"],
            "ldflags": ["-s", "-Wl,--version-script=../native/prebuild/exports.map"]
          }
        ]
      ]
    }
  ]
}
