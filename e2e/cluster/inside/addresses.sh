# shellcheck shell=bash disable=SC2034,SC2154
# The address plan. These addresses exist only in the cluster's own network namespaces.
# A network has one subnet per node; subnet 0 belongs to the control plane.

node_net=70
pod_net=71
service_net=72

if ((ip_version == 4)); then
    address_format=10.%d.%d.%d subnet_bits=24 anywhere=0.0.0.0/0
    forwarding=net.ipv4.ip_forward=1
else
    address_format=fd%d:%d::%d subnet_bits=112 anywhere=::/0
    forwarding=net.ipv6.conf.all.forwarding=1
fi

# address NETWORK SUBNET HOST
# shellcheck disable=SC2059
address() { printf "$address_format" "$@"; }

# subnet NETWORK SUBNET
subnet() { echo "$(address "$1" "$2" 0)/$subnet_bits"; }

# url ADDRESS PORT
url() { if ((ip_version == 4)); then echo "https://$1:$2"; else echo "https://[$1]:$2"; fi; }

control_ip=$(address $node_net 0 1)
api_service_ip=$(address $service_net 0 1)
all_pods=$(address $pod_net 0 0)/16
