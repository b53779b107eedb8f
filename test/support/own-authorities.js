// The unit tests trust only the certificates that they make. With this variable, which a machine
// behind a proxy has, each of their hundreds of child processes would spend 80 ms on parsing others.
module.exports = () => void delete process.env.NODE_EXTRA_CA_CERTS;
