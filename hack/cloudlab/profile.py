"""A heal cluster on InfiniBand: one configuration manager and five nodes.

Instructions:
Wait until the startup service has finished on every machine; its log is `/local/heal-setup.log`.
Then, in a checkout of heal on a Linux machine that can ssh to them, name the CM and then the nodes:

    hack/deploy all --interface 'ib*' --dir /mnt/heal --set transport=rdma --set medium=emulated \\
        USER@CM USER@NODE1 USER@NODE2 ...
"""

import base64

import geni.portal as portal
import geni.rspec.pg as pg

APT_CLUSTER = "urn:publicid:IDN+apt.emulab.net+authority+cm"
UBUNTU = "urn:publicid:IDN+emulab.net+image+emulab-ops//UBUNTU24-64-STD"
HARDWARE = [
    ("c6220", "c6220: 16 cores, 64 GB, ConnectX-3 FDR"),
    ("r320", "r320: 8 cores, 16 GB, ConnectX-3 FDR"),
]
MIN_NODES, MAX_NODES = 2, 16

# Runs as root at every boot. The fabric has its own subnet manager.
SETUP = r"""
set -eux
export DEBIAN_FRONTEND=noninteractive
apt-get -o DPkg::Lock::Timeout=600 update
apt-get -o DPkg::Lock::Timeout=600 install -y rdma-core ibverbs-providers ibverbs-utils perftest
modprobe -a mlx4_ib ib_uverbs ib_ipoib
udevadm settle
echo '* - memlock unlimited' >/etc/security/limits.d/heal.conf

# These machines have no persistent memory: the emulated medium lives in DRAM.
mkdir -p /mnt/heal
mountpoint -q /mnt/heal || mount -t tmpfs -o size=75%,mode=1777 heal /mnt/heal

# Other experiments share the fabric, so the address ends like the control network's, which is unique.
control=$(ip -4 route show default | awk '{print $5; exit}')
suffix=$(ip -4 -o address show dev "$control" | awk -F '[ ./]+' '{print $6 "." $7; exit}')
for attempt in $(seq 120); do
  for interface in $(ip -o link show | awk -F ': ' '/link\/infiniband/ {print $2}'); do
    ip link set dev "$interface" up
    if [ "$(cat "/sys/class/net/$interface/carrier")" = 1 ]; then
      ip address replace "10.149.$suffix/16" dev "$interface"
      exit 0
    fi
  done
  sleep 1
done
echo "no InfiniBand port is active after $attempt s; see ibv_devinfo" >&2
exit 1
"""

context = portal.Context()
context.defineParameter("hardware", "Hardware type", portal.ParameterType.STRING, HARDWARE[0][0], HARDWARE)
context.defineParameter("nodes", "Nodes, besides the CM", portal.ParameterType.INTEGER, 5)
context.defineParameter(
    "image", "Disk image", portal.ParameterType.IMAGE, UBUNTU,
    longDescription="Debian or Ubuntu, with the kernel's own mlx4 driver.")
parameters = context.bindParameters()
if not MIN_NODES <= parameters.nodes <= MAX_NODES:
    context.reportError(portal.ParameterError("Choose %d to %d nodes." % (MIN_NODES, MAX_NODES), ["nodes"]))
context.verifyParameters()

# Base64 takes the script through the request's XML and the testbed's shell unchanged.
startup = "echo %s | base64 -d | sudo tee /local/heal-setup >/dev/null && sudo sh -c 'bash /local/heal-setup >/local/heal-setup.log 2>&1'" % (
    base64.b64encode(SETUP.encode()).decode())

# No LAN is requested: it would be Ethernet, and could take over the InfiniBand port.
request = context.makeRequestRSpec()
for name in ["cm"] + ["node%d" % (i + 1) for i in range(parameters.nodes)]:
    machine = request.RawPC(name)
    machine.component_manager_id = APT_CLUSTER
    machine.hardware_type = parameters.hardware
    machine.disk_image = parameters.image
    machine.addService(pg.Execute(shell="bash", command=startup))
context.printRequestRSpec(request)
