import io.netty.buffer.ByteBuf;
import io.netty.buffer.PooledByteBufAllocator;
import io.netty.util.concurrent.FastThreadLocalThread;
import java.util.Arrays;

/** Prints the median nanoseconds to allocate and release, for each size. Args: LIVE SIZE... */
public class NettyAllocation {
  private static final int ROUNDS = 7;
  private static final int COUNT = 1_000_000;

  public static void main(String[] args) throws InterruptedException {
    // Netty's event loops run on this kind of thread, where its caches are fastest.
    Thread thread =
        new FastThreadLocalThread(
            () -> {
              ByteBuf[] live = new ByteBuf[Integer.parseInt(args[0])];
              for (int i = 1; i < args.length; i++) {
                double[] times = new double[ROUNDS];
                for (int round = -3; round < ROUNDS; round++) {
                  times[Math.max(0, round)] = churn(live, Integer.parseInt(args[i]));
                }
                Arrays.sort(times);
                System.out.println(times[ROUNDS / 2]);
              }
            });
    thread.start();
    thread.join();
  }

  private static double churn(ByteBuf[] live, int size) {
    long start = System.nanoTime();
    for (int i = 0; i < COUNT; i++) {
      int slot = i & (live.length - 1);
      if (live[slot] != null) live[slot].release();
      live[slot] = PooledByteBufAllocator.DEFAULT.directBuffer(size);
    }
    return (double) (System.nanoTime() - start) / COUNT;
  }
}
