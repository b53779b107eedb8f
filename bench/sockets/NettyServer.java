// The TCP benchmarks' servers on Netty's NIO transport, with one event loop.
// usage: NettyServer tcp-echo|tcp-rpc      It prints the port that it has bound.
import io.netty.bootstrap.ServerBootstrap;
import io.netty.buffer.ByteBuf;
import io.netty.channel.Channel;
import io.netty.channel.ChannelHandlerContext;
import io.netty.channel.ChannelInboundHandlerAdapter;
import io.netty.channel.ChannelInitializer;
import io.netty.channel.nio.NioEventLoopGroup;
import io.netty.channel.socket.nio.NioServerSocketChannel;
import io.netty.handler.codec.LengthFieldBasedFrameDecoder;
import io.netty.handler.codec.LengthFieldPrepender;
import java.net.InetSocketAddress;
import java.util.function.BiFunction;

public final class NettyServer {
  static final class Responder extends ChannelInboundHandlerAdapter {
    private final BiFunction<ChannelHandlerContext, ByteBuf, ByteBuf> answer;

    Responder(BiFunction<ChannelHandlerContext, ByteBuf, ByteBuf> answer) {
      this.answer = answer;
    }

    @Override
    public void channelRead(ChannelHandlerContext context, Object request) {
      context.write(answer.apply(context, (ByteBuf) request), context.voidPromise());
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

  static ByteBuf call(ChannelHandlerContext context, ByteBuf request) {
    ByteBuf reply = context.alloc().buffer(request.readableBytes());
    reply.writeInt(request.readInt()).writeBytes(request);
    request.release();
    return reply;
  }

  public static void main(String[] arguments) throws InterruptedException {
    boolean isRpc = arguments[0].equals("tcp-rpc");
    ChannelInitializer<Channel> initializer =
        new ChannelInitializer<>() {
          @Override
          protected void initChannel(Channel channel) {
            if (isRpc) {
              channel.pipeline().addLast(new LengthFieldBasedFrameDecoder(65536, 0, 4, 0, 4));
              channel.pipeline().addLast(new LengthFieldPrepender(4));
            }
            channel.pipeline().addLast(new Responder(isRpc ? NettyServer::call : (c, bytes) -> bytes));
          }
        };
    ServerBootstrap server = new ServerBootstrap();
    server.group(new NioEventLoopGroup(1)).channel(NioServerSocketChannel.class);
    Channel listener = server.childHandler(initializer).bind("127.0.0.1", 0).sync().channel();
    System.out.println(((InetSocketAddress) listener.localAddress()).getPort());
  }
}
