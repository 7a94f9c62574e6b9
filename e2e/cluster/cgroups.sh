# shellcheck shell=bash
# The cluster's cgroups. They sit below the caller's, so the caller's limits still apply.

# Prints CONTROLLERS:PATH for each cgroup v1 hierarchy that this process is in.
hierarchies() {
    grep -v '^0::' /proc/self/cgroup | cut -d: -f2-
}

# child_cgroups NAME: prints the folder of the child NAME in each hierarchy.
child_cgroups() {
    local controllers path
    hierarchies | while IFS=: read -r controllers path; do
        echo "/sys/fs/cgroup/${controllers#name=}${path%/}/$1"
    done
}

# Creates the folders named on standard input and moves this shell into them.
enter_cgroups() {
    local folder file
    while read -r folder; do
        mkdir -p "$folder"
        # A new cpuset is empty, and takes no process until it is filled.
        for file in cpuset.cpus cpuset.mems; do
            if [[ -f $folder/$file ]]; then cat "$folder/../$file" >"$folder/$file"; fi
        done
        echo 0 >"$folder/cgroup.procs"
    done
}

# Removes the folders named on standard input, with their children.
remove_cgroups() {
    local folder
    while read -r folder; do
        if [[ -d $folder ]]; then find "$folder" -depth -type d -exec rmdir {} +; fi
    done
}

# In a new cgroup namespace, makes /sys/fs/cgroup show this process's cgroups as the roots.
remount_cgroups() {
    local controllers options
    mount -t tmpfs cgroups /sys/fs/cgroup
    hierarchies | while IFS=: read -r controllers _; do
        options=$controllers
        if [[ $controllers == name=* ]]; then options=none,$controllers; fi
        mount --mkdir -t cgroup -o "$options" cgroup "/sys/fs/cgroup/${controllers#name=}"
    done
}
