import io.netty.bootstrap.ServerBootstrap;
import io.netty.buffer.*;
import io.netty.channel.*;
import io.netty.channel.embedded.EmbeddedChannel;
import io.netty.channel.nio.NioEventLoopGroup;
import io.netty.channel.socket.ChannelInputShutdownEvent;
import io.netty.channel.socket.nio.NioServerSocketChannel;
import io.netty.handler.codec.compression.*;
import java.io.*;
import java.net.InetSocketAddress;
import java.nio.file.*;
import java.util.*;
import java.util.zip.Adler32;
import net.jpountz.lz4.*;
import net.jpountz.xxhash.XXHashFactory;

/**
 * The Java side of the compression benchmark and interop tests. Checksums are always validated. It
 * answers each line of its input with one line, and ends when its input does. Tabs part the words:
 *
 * <pre>
 * encode CODEC FROM TO            writes a file
 * decode CODEC FROM TO
 * time CODEC FILE WRITE MILLIS    answers: compressed bytes, seconds to encode, seconds to decode
 * serve CODEC                     answers the loopback port of a server that decodes and echoes
 * </pre>
 */
public class CodecPeer {
  static final int READ_SIZE = 65536;
  static final byte[] DICTIONARY = "abcabcabc".getBytes();

  interface Codec {
    /** Flushes after every write. */
    void encode(byte[] plain, int writeSize, OutputStream out) throws IOException;

    void decode(byte[] stream, OutputStream out) throws IOException;
  }

  static ChannelHandler encoder(String name) {
    switch (name) {
      case "snappy": return new SnappyFrameEncoder();
      case "fastlz-1": return new FastLzFrameEncoder(1, new Adler32());
      case "fastlz-2": return new FastLzFrameEncoder(2, new Adler32());
      case "lzf": return new LzfEncoder();
      case "gzip": case "zlib": case "raw": return new JdkZlibEncoder(wrapper(name));
      case "zlib-dictionary": return new JdkZlibEncoder(DICTIONARY);
      default: throw new IllegalArgumentException(name);
    }
  }

  static ZlibWrapper wrapper(String name) {
    return name.equals("raw") ? ZlibWrapper.NONE : ZlibWrapper.valueOf(name.toUpperCase(Locale.ROOT));
  }

  static ChannelHandler decoder(String name) {
    if (List.of("gzip", "zlib", "raw").contains(name)) return new JdkZlibDecoder(wrapper(name));
    if (name.equals("zlib-dictionary")) return new JdkZlibDecoder(DICTIONARY);
    if (name.equals("snappy")) return new SnappyFrameDecoder(true);
    return name.equals("lzf") ? new LzfDecoder() : new FastLzFrameDecoder(true);
  }

  static class NettyCodec implements Codec {
    final String name;

    NettyCodec(String name) {
      this.name = name;
    }

    public void encode(byte[] plain, int writeSize, OutputStream out) throws IOException {
      EmbeddedChannel channel = new EmbeddedChannel(encoder(name));
      for (int at = 0; at < plain.length; at += writeSize) {
        channel.writeOutbound(piece(plain, at, writeSize));
        drain(channel.outboundMessages(), out);
      }
      channel.finish();
    }

    public void decode(byte[] stream, OutputStream out) throws IOException {
      EmbeddedChannel channel = new EmbeddedChannel(decoder(name));
      for (int at = 0; at < stream.length; at += READ_SIZE) {
        channel.writeInbound(piece(stream, at, READ_SIZE));
        drain(channel.inboundMessages(), out);
      }
      channel.finish();
    }

    /** A copy in pooled direct memory, as from a socket. */
    static ByteBuf piece(byte[] bytes, int at, int size) {
      int length = Math.min(size, bytes.length - at);
      return PooledByteBufAllocator.DEFAULT.directBuffer(length).writeBytes(bytes, at, length);
    }

    static void drain(Queue<Object> messages, OutputStream out) throws IOException {
      for (ByteBuf buffer; (buffer = (ByteBuf) messages.poll()) != null; buffer.release()) {
        if (out != DISCARD) buffer.readBytes(out, buffer.readableBytes());
      }
    }
  }

  static final OutputStream DISCARD = OutputStream.nullOutputStream();

  /** Debian's Netty has no LZ4 handlers. lz4-java writes the same stream with the same engine. */
  static class StreamCodec implements Codec {
    final String name;
    final byte[] scratch = new byte[READ_SIZE];

    StreamCodec(String name) {
      this.name = name;
    }

    OutputStream compressing(OutputStream out) throws IOException {
      if (name.equals("ning")) return new com.ning.compress.lzf.LZFOutputStream(out);
      if (name.equals("lz4-frame")) return new LZ4FrameOutputStream(out);
      LZ4Factory lz4 = LZ4Factory.fastestInstance();
      LZ4Compressor engine = name.equals("lz4-high") ? lz4.highCompressor() : lz4.fastCompressor();
      var hash = XXHashFactory.fastestInstance().newStreamingHash32(0x9747b28c);
      return new LZ4BlockOutputStream(out, 65536, engine, hash.asChecksum(), true);
    }

    InputStream decompressing(InputStream in) throws IOException {
      if (name.equals("ning")) return new com.ning.compress.lzf.LZFInputStream(in);
      return name.equals("lz4-frame") ? new LZ4FrameInputStream(in) : new LZ4BlockInputStream(in);
    }

    public void encode(byte[] plain, int writeSize, OutputStream out) throws IOException {
      // The stream is closed to end it, and DISCARD must stay open.
      try (OutputStream to = compressing(out == DISCARD ? OutputStream.nullOutputStream() : out)) {
        for (int at = 0; at < plain.length; at += writeSize) {
          to.write(plain, at, Math.min(writeSize, plain.length - at));
          to.flush();
        }
      }
    }

    public void decode(byte[] stream, OutputStream out) throws IOException {
      try (InputStream in = decompressing(new ByteArrayInputStream(stream))) {
        for (int count; (count = in.read(scratch)) >= 0; ) out.write(scratch, 0, count);
      }
    }
  }

  interface Task {
    void run() throws IOException;
  }

  /** The mean time of one run. */
  static double seconds(Task task, long millis) throws IOException {
    long start = System.nanoTime();
    int runs = 0;
    for (; System.nanoTime() - start < millis * 1_000_000; runs++) task.run();
    return (System.nanoTime() - start) / 1e9 / runs;
  }

  static class Echo extends ChannelInboundHandlerAdapter {
    @Override
    public void channelRead(ChannelHandlerContext ctx, Object message) {
      ctx.writeAndFlush(message);
    }

    /** Closing through the pipeline lets an encoder write its trailer. */
    @Override
    public void userEventTriggered(ChannelHandlerContext ctx, Object event) {
      if (event instanceof ChannelInputShutdownEvent) ctx.close();
    }

    @Override
    public void exceptionCaught(ChannelHandlerContext ctx, Throwable cause) {
      cause.printStackTrace();
      ctx.close();
    }
  }

  static int serve(String name) throws InterruptedException {
    ChannelInitializer<Channel> initializer =
        new ChannelInitializer<>() {
          @Override
          protected void initChannel(Channel channel) {
            channel.pipeline().addLast(decoder(name), encoder(name), new Echo());
          }
        };
    ServerBootstrap bootstrap = new ServerBootstrap().group(new NioEventLoopGroup(1));
    bootstrap.channel(NioServerSocketChannel.class).childHandler(initializer);
    bootstrap.childOption(ChannelOption.ALLOW_HALF_CLOSURE, true);
    Channel server = bootstrap.bind("127.0.0.1", 0).sync().channel();
    return ((InetSocketAddress) server.localAddress()).getPort();
  }

  static String answer(String[] words) throws Exception {
    String name = words[1];
    if (words[0].equals("serve")) return String.valueOf(serve(name));
    boolean isStream = name.startsWith("lz4") || name.equals("ning");
    Codec codec = isStream ? new StreamCodec(name) : new NettyCodec(name);
    byte[] input = Files.readAllBytes(Path.of(words[2]));
    ByteArrayOutputStream out = new ByteArrayOutputStream();
    if (!words[0].equals("time")) {
      if (words[0].equals("encode")) codec.encode(input, 100_000, out);
      else codec.decode(input, out);
      Files.write(Path.of(words[3]), out.toByteArray());
      return "done";
    }
    int writeSize = Integer.parseInt(words[3]);
    long millis = Long.parseLong(words[4]);
    codec.encode(input, writeSize, out);
    byte[] stream = out.toByteArray();
    double encoding = seconds(() -> codec.encode(input, writeSize, DISCARD), millis);
    double decoding = seconds(() -> codec.decode(stream, DISCARD), millis);
    return stream.length + " " + encoding + " " + decoding;
  }

  public static void main(String[] args) throws IOException {
    BufferedReader lines = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = lines.readLine()) != null; ) {
      try {
        System.out.println(answer(line.split("\t")));
      } catch (Exception error) {
        System.out.println("error " + error.toString().replace('\n', ' '));
      }
    }
    System.exit(0);
  }
}
