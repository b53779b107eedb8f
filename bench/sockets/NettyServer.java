// The socket benchmarks' servers on Netty's NIO transport, with one event loop.
// usage: NettyServer udp-echo|tcp-echo|tcp-rpc|tcp-frames|tls-echo CERT_FILE KEY_FILE
// It prints the port that it has bound.
import io.netty.bootstrap.Bootstrap;
import io.netty.bootstrap.ServerBootstrap;
import io.netty.buffer.ByteBuf;
import io.netty.channel.Channel;
import io.netty.channel.ChannelHandlerContext;
import io.netty.channel.ChannelInboundHandlerAdapter;
import io.netty.channel.ChannelInitializer;
import io.netty.channel.ChannelOption;
import io.netty.channel.nio.NioEventLoopGroup;
import io.netty.channel.socket.DatagramPacket;
import io.netty.channel.socket.nio.NioDatagramChannel;
import io.netty.channel.socket.nio.NioServerSocketChannel;
import io.netty.handler.codec.FixedLengthFrameDecoder;
import io.netty.handler.codec.LengthFieldBasedFrameDecoder;
import io.netty.handler.codec.LengthFieldPrepender;
import io.netty.handler.ssl.SslContext;
import io.netty.handler.ssl.SslContextBuilder;
import java.io.File;
import java.net.InetSocketAddress;
import java.util.List;
import java.util.function.BiFunction;

public final class NettyServer {
  static final class Responder extends ChannelInboundHandlerAdapter {
    private final BiFunction<ChannelHandlerContext, Object, Object> answer;

    Responder(BiFunction<ChannelHandlerContext, Object, Object> answer) {
      this.answer = answer;
    }

    @Override
    public void channelRead(ChannelHandlerContext context, Object request) {
      context.write(answer.apply(context, request), context.voidPromise());
    }

    @Override
    public void channelReadComplete(ChannelHandlerContext context) {
      context.flush();
    }

    @Override
    public void exceptionCaught(ChannelHandlerContext context, Throwable reset) {
      context.close();
    }
  }

  static Object call(ChannelHandlerContext context, Object message) {
    ByteBuf request = (ByteBuf) message;
    ByteBuf reply = context.alloc().buffer(request.readableBytes());
    reply.writeInt(request.readInt()).writeBytes(request);
    request.release();
    return reply;
  }

  static Object returnToSender(ChannelHandlerContext context, Object message) {
    DatagramPacket packet = (DatagramPacket) message;
    return new DatagramPacket(packet.content(), packet.sender());
  }

  static Channel bindUdp() throws InterruptedException {
    Bootstrap server = new Bootstrap().group(new NioEventLoopGroup(1));
    server.channel(NioDatagramChannel.class).option(ChannelOption.SO_RCVBUF, 4 << 20);
    server.handler(new Responder(NettyServer::returnToSender));
    return server.bind("127.0.0.1", 0).sync().channel();
  }

  static Channel bindTcp(String service, SslContext tls) throws InterruptedException {
    boolean isRpc = service.equals("tcp-rpc");
    ChannelInitializer<Channel> initializer =
        new ChannelInitializer<>() {
          @Override
          protected void initChannel(Channel channel) {
            if (tls != null) channel.pipeline().addLast(tls.newHandler(channel.alloc()));
            if (isRpc) {
              channel.pipeline().addLast(new LengthFieldBasedFrameDecoder(65536, 0, 4, 0, 4));
              channel.pipeline().addLast(new LengthFieldPrepender(4));
            } else if (service.equals("tcp-frames")) {
              channel.pipeline().addLast(new FixedLengthFrameDecoder(64));
            }
            channel.pipeline().addLast(new Responder(isRpc ? NettyServer::call : (c, bytes) -> bytes));
          }
        };
    ServerBootstrap server = new ServerBootstrap();
    server.group(new NioEventLoopGroup(1)).channel(NioServerSocketChannel.class);
    return server.childHandler(initializer).bind("127.0.0.1", 0).sync().channel();
  }

  public static void main(String[] arguments) throws Exception {
    String service = arguments[0];
    SslContext tls = null;
    if (service.equals("tls-echo")) {
      SslContextBuilder builder =
          SslContextBuilder.forServer(new File(arguments[1]), new File(arguments[2]));
      tls = builder.protocols("TLSv1.3").ciphers(List.of("TLS_AES_256_GCM_SHA384")).build();
    }
    Channel server = service.equals("udp-echo") ? bindUdp() : bindTcp(service, tls);
    System.out.println(((InetSocketAddress) server.localAddress()).getPort());
  }
}
