# shellcheck shell=bash disable=SC2034 # zkServer.sh and zkCli.sh source this file.
# Replaces Debian's version, which points at Debian's jars. The heap sizes are upstream's defaults.

JAVA=$JAVA_HOME/bin/java
ZOOCFG=$ZOOCFGDIR/${ZOOCFG:-zoo.cfg}
CLASSPATH="$ZOOCFGDIR:$ZOOBINDIR/../lib/*"
SERVER_JVMFLAGS="-Xmx${ZK_SERVER_HEAP:-1000}m $SERVER_JVMFLAGS"
CLIENT_JVMFLAGS="-Xmx${ZK_CLIENT_HEAP:-256}m $CLIENT_JVMFLAGS"
