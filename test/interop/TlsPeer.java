// The JDK's TLS as a peer. Both ends show a certificate, and agree on the protocol "echo".
// usage: TlsPeer FOLDER VERSION client PORT | TlsPeer FOLDER VERSION server
import java.io.ByteArrayInputStream;
import java.net.InetAddress;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.KeyFactory;
import java.security.KeyStore;
import java.security.MessageDigest;
import java.security.cert.Certificate;
import java.security.cert.CertificateFactory;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.Arrays;
import java.util.Base64;
import java.util.HexFormat;
import java.util.concurrent.FutureTask;
import javax.net.ssl.KeyManagerFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.SSLParameters;
import javax.net.ssl.SSLSocket;
import javax.net.ssl.TrustManagerFactory;

public class TlsPeer {
  static byte[] section(Path pem, String label) throws Exception {
    return Base64.getMimeDecoder().decode(Files.readString(pem).split("-----\\w+ " + label + "-----")[1]);
  }

  static Certificate certificate(Path pem) throws Exception {
    var der = new ByteArrayInputStream(section(pem, "CERTIFICATE"));
    return CertificateFactory.getInstance("X.509").generateCertificate(der);
  }

  static SSLContext context(Path identity, Path ca) throws Exception {
    var password = "unused".toCharArray();
    var key = new PKCS8EncodedKeySpec(section(identity, "PRIVATE KEY"));
    var own = KeyStore.getInstance("JKS");
    own.load(null, null);
    var chain = new Certificate[] {certificate(identity)};
    own.setKeyEntry("own", KeyFactory.getInstance("EC").generatePrivate(key), password, chain);
    var keys = KeyManagerFactory.getInstance("SunX509");
    keys.init(own, password);

    var trusted = KeyStore.getInstance("JKS");
    trusted.load(null, null);
    trusted.setCertificateEntry("ca", certificate(ca));
    var trust = TrustManagerFactory.getInstance("PKIX");
    trust.init(trusted);

    var context = SSLContext.getInstance("TLS");
    context.init(keys.getKeyManagers(), trust.getTrustManagers(), null);
    return context;
  }

  /** Sends the body on two connections, and prints what was agreed and what came back. */
  static void ask(SSLContext context, SSLParameters rules, int port, byte[] body) throws Exception {
    rules.setEndpointIdentificationAlgorithm("HTTPS");
    for (int i = 0; i < 2; i++) {
      long start = System.currentTimeMillis();
      try (var socket = (SSLSocket) context.getSocketFactory().createSocket("127.0.0.1", port)) {
        socket.setSSLParameters(rules);
        socket.startHandshake();
        var session = socket.getSession();
        var reply = new FutureTask<>(() -> socket.getInputStream().readNBytes(body.length));
        new Thread(reply).start();
        socket.getOutputStream().write(body, 0, 1000);
        // In TLS 1.3 this changes the keys of both directions.
        if (session.getProtocol().equals("TLSv1.3")) socket.startHandshake();
        socket.getOutputStream().write(Arrays.copyOfRange(body, 1000, body.length));
        var digest = MessageDigest.getInstance("SHA-256").digest(reply.get());
        System.out.printf(
            "%s %s %s %s%n",
            session.getProtocol(),
            socket.getApplicationProtocol(),
            HexFormat.of().formatHex(digest),
            session.getCreationTime() < start ? "resumed" : "new");
      }
    }
  }

  static void serve(SSLContext context, SSLParameters rules) throws Exception {
    rules.setNeedClientAuth(true);
    var loopback = InetAddress.getByName("127.0.0.1");
    try (var server = context.getServerSocketFactory().createServerSocket(0, 1, loopback)) {
      System.out.println("port " + server.getLocalPort());
      try (var socket = (SSLSocket) server.accept()) {
        socket.setSSLParameters(rules);
        socket.getInputStream().transferTo(socket.getOutputStream());
      }
    }
  }

  public static void main(String[] args) throws Exception {
    var folder = Path.of(args[0]);
    var context = context(folder.resolve(args[2] + ".pem"), folder.resolve("ca.pem"));
    var rules = context.getDefaultSSLParameters();
    rules.setProtocols(new String[] {args[1]});
    rules.setApplicationProtocols(new String[] {"echo"});
    if (args[2].equals("server")) serve(context, rules);
    else ask(context, rules, Integer.parseInt(args[3]), Files.readAllBytes(folder.resolve("body")));
  }
}
