import io.netty.buffer.ByteBuf;
import io.netty.buffer.ByteBufUtil;
import io.netty.buffer.CompositeByteBuf;
import io.netty.buffer.Unpooled;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.PrintWriter;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.nio.ByteOrder;
import java.nio.ReadOnlyBufferException;
import java.util.HashMap;
import java.util.Map;

/**
 * Runs operations on Netty's buffers, one a line, and prints the outcome of each in the form of
 * test/buffer/support/operations.js. The line "new KIND CAPACITY MAX" starts another buffer.
 */
public class BufferPeer {
  private static final Map<String, Method> METHODS = new HashMap<>();

  public static void main(String[] unused) throws Exception {
    BufferedReader in = new BufferedReader(new InputStreamReader(System.in));
    PrintWriter out = new PrintWriter(System.out);
    ByteBuf buffer = Unpooled.EMPTY_BUFFER;
    for (String line; (line = in.readLine()) != null; ) {
      String[] words = line.split(" ");
      if (words[0].equals("new")) {
        buffer.release();
        buffer = create(words[1], Integer.parseInt(words[2]), Integer.parseInt(words[3]));
        continue;
      }
      int before = buffer.capacity();
      String result = perform(buffer, words);
      int fresh = Math.max(before, buffer.writerIndex());
      if (buffer.capacity() > fresh) buffer.setZero(fresh, buffer.capacity() - fresh);
      String all = ByteBufUtil.hexDump(buffer, 0, buffer.capacity());
      out.println(result + " " + buffer.readerIndex() + " " + buffer.writerIndex() + " " + all + ".");
    }
    out.flush();
  }

  @SuppressWarnings("deprecation")
  private static ByteBuf create(String kind, int capacity, int max) {
    switch (kind) {
      case "direct":
        return Unpooled.directBuffer(capacity, max).setZero(0, capacity);
      case "heap":
        return Unpooled.buffer(capacity, max);
      case "duplicate":
        return Unpooled.buffer(capacity, max).duplicate();
      case "little":
        return Unpooled.buffer(capacity, max).order(ByteOrder.LITTLE_ENDIAN);
      case "wrapped":
        return Unpooled.wrappedBuffer(new byte[capacity]).clear();
      case "slice":
        return Unpooled.buffer(capacity + 10).slice(3, capacity).clear();
      case "composite":
        CompositeByteBuf composite = Unpooled.compositeBuffer(Integer.MAX_VALUE);
        for (int left = capacity; left > 0; left -= 5) {
          composite.addComponent(Unpooled.wrappedBuffer(new byte[Math.min(5, left)]));
        }
        return composite;
      default:
        throw new IllegalArgumentException(kind);
    }
  }

  private static String perform(ByteBuf buffer, String[] words) throws Exception {
    String name = words[0].equals("setCapacity") ? "capacity" : words[0];
    Object[] args = new Object[words.length - 1];
    Class<?>[] types = new Class<?>[args.length];
    String signature = name;
    for (int i = 0; i < args.length; i++) {
      String word = words[i + 1];
      if (word.startsWith("x")) {
        types[i] = byte[].class;
        args[i] = ByteBufUtil.decodeHexDump(word.substring(1));
      } else if (word.endsWith("L")) {
        types[i] = long.class;
        args[i] = Long.parseLong(word.substring(0, word.length() - 1));
      } else if (word.equals("true") || word.equals("false")) {
        types[i] = boolean.class;
        args[i] = Boolean.parseBoolean(word);
      } else if (i == args.length - 1 && (name.equals("indexOf") || name.equals("bytesBefore"))) {
        types[i] = byte.class;
        args[i] = Byte.parseByte(word);
      } else {
        types[i] = int.class;
        args[i] = Integer.parseInt(word);
      }
      signature += " " + types[i];
    }
    if (!METHODS.containsKey(signature)) METHODS.put(signature, ByteBuf.class.getMethod(name, types));

    Object result;
    try {
      result = METHODS.get(signature).invoke(buffer, args);
    } catch (InvocationTargetException wrapper) {
      Throwable error = wrapper.getCause();
      if (error instanceof IndexOutOfBoundsException
          || error instanceof IllegalArgumentException
          || error instanceof ReadOnlyBufferException) {
        return "refused";
      }
      throw wrapper;
    }
    if (result == buffer) return "ok";
    if (!(result instanceof ByteBuf)) return result.toString();
    String text = "[" + ByteBufUtil.hexDump((ByteBuf) result) + "]";
    if (name.equals("copy") || name.equals("readBytes")) ((ByteBuf) result).release();
    return text;
  }
}
