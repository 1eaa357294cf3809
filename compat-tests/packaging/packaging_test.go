package packaging

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"sigs.k8s.io/yaml"

	"chainfire/compat-tests/harness"
)

const root = "../../"

var addressesTaken atomic.Int32

// freshIP is no other test's, so that the usual ports are free on it.
func freshIP() string {
	return fmt.Sprintf("127.250.%d.%d", os.Getpid()%256, addressesTaken.Add(1))
}

func begin(t *testing.T) {
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("this is not etcd's packaging")
	}
	t.Parallel()
}

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	harness.Check(t, err)
	return string(text)
}

func run(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return strings.TrimSpace(string(output))
}

// serve starts the members, and checks that etcdctl finds them to be one cluster.
func serve(t *testing.T, ips []string, members ...*exec.Cmd) {
	t.Helper()
	var processes []*harness.Process
	for _, member := range members {
		processes = append(processes, harness.Spawn(t, member))
	}
	for _, process := range processes {
		process.AwaitOutput("ready to serve client requests")
	}
	etcdctl := func(ip string, args ...string) string {
		return run(t, harness.Etcdctl(t).Command(append(args, "--endpoints="+ip+":2379")...))
	}
	etcdctl(ips[0], "put", "k", "v")
	for _, ip := range ips {
		if value, list := etcdctl(ip, "get", "k"), etcdctl(ip, "member", "list"); value != "k\nv" || strings.Count(list, ", started") != len(ips) {
			t.Errorf("%s has %q, and the members\n%s", ip, value, list)
		}
	}
}

func TestArchive(t *testing.T) {
	begin(t)
	prefix := t.TempDir()
	run(t, exec.Command("tar", "-xzf", run(t, exec.Command(root+"scripts/package", t.TempDir())), "-C", prefix, "--strip-components=1"))
	run(t, exec.Command("bash", "-n", prefix+"/share/bash-completion/completions/chainfire"))
	configure := func(sample string, changes ...string) string {
		path, changes := filepath.Join(t.TempDir(), sample), append(changes, "/var/lib/chainfire", t.TempDir())
		harness.Check(t, os.WriteFile(path, []byte(strings.NewReplacer(changes...).Replace(read(t, prefix+"/share/chainfire/"+sample))), 0o600))
		return path
	}

	ip, unit := freshIP(), read(t, prefix+"/lib/systemd/system/chainfire.service")
	places := strings.NewReplacer("/usr/local", prefix, "/etc/chainfire/chainfire.yaml", configure("chainfire.yaml", "127.0.0.1", ip))
	start := strings.Fields(places.Replace(regexp.MustCompile(`ExecStart=(.*)`).FindStringSubmatch(unit)[1]))
	serve(t, []string{ip}, harness.Binary(start[0]).Command(start[1:]...))

	ips := []string{freshIP(), freshIP(), freshIP()}
	var members []*exec.Cmd
	for i, ip := range ips {
		file := configure("chainfire.toml", "\nid = 1", fmt.Sprint("\nid = ", i+1), "\napi_addr = \"10.0.0.1", "\napi_addr = \""+ip,
			"\nraft_addr = \"10.0.0.1", "\nraft_addr = \""+ip, "10.0.0.1", ips[0], "10.0.0.2", ips[1], "10.0.0.3", ips[2])
		members = append(members, harness.Binary(prefix+"/bin/etcd").Command("--config", file))
	}
	serve(t, ips, members...)
}

func TestImageNeedsNothingOutsideIt(t *testing.T) {
	begin(t)
	if os.Geteuid() != 0 {
		t.Skip("chroot takes root")
	}
	dockerfile, image, ip := read(t, root+"Dockerfile"), t.TempDir(), freshIP()
	instruction := func(pattern string) string {
		return regexp.MustCompile(`(?m)^` + pattern).FindStringSubmatch(dockerfile)[1]
	}
	places := strings.NewReplacer("target/release/chainfire", string(harness.Server(t)), " /image", " "+image)
	layOut := exec.Command("sh", "-c", places.Replace(instruction(`RUN (packaging.*)`)))
	layOut.Dir = root
	run(t, layOut)

	// An engine provides this file.
	harness.Check(t, os.WriteFile(image+"/etc/hosts", []byte(ip+" member\n"), 0o644))
	member := harness.Binary(instruction(`ENV PATH=(.*)`)+"/"+instruction(`CMD \["(.*)"\]`)).Command(
		"--listen-client-urls=http://"+ip+":2379", "--advertise-client-urls=http://member:2379", "--listen-peer-urls=http://"+ip+":2380")
	member.SysProcAttr.Chroot, member.Dir = image, instruction(`WORKDIR (/var.*)`)
	serve(t, []string{ip}, member)
	byName := harness.Binary("/usr/local/bin/chainfire").Command("status", "--endpoints=member:2379")
	byName.SysProcAttr.Chroot, byName.Dir = image, "/"
	run(t, byName)
}

func TestCompose(t *testing.T) {
	begin(t)
	var file struct {
		Services map[string]struct{ Environment map[string]string }
	}
	harness.Check(t, yaml.Unmarshal([]byte(read(t, root+"packaging/compose.yaml")), &file))
	ips := []string{freshIP(), freshIP(), freshIP()}
	var members []*exec.Cmd
	for i, ip := range ips {
		places := strings.NewReplacer("//m1", "//"+ips[0], "//m2", "//"+ips[1], "//m3", "//"+ips[2], "0.0.0.0", ip, "/var/lib/etcd", t.TempDir())
		member := harness.Server(t).Command()
		for name, value := range file.Services[fmt.Sprint("m", i+1)].Environment {
			member.Env = append(member.Env, name+"="+places.Replace(value))
		}
		members = append(members, member)
	}
	serve(t, ips, members...)
}

type probe struct {
	HTTPGet struct {
		Path string
		Port int
	}
}

type container struct {
	Command []string
	Env     []struct {
		Name      string
		ValueFrom struct{ FieldRef struct{ FieldPath string } }
	}
	StartupProbe, LivenessProbe, ReadinessProbe probe
}

// readStatefulSet decodes the last document of the manifest.
func readStatefulSet(t *testing.T, into any) {
	documents := strings.Split(read(t, root+"packaging/statefulset.yaml"), "\n---\n")
	harness.Check(t, yaml.Unmarshal([]byte(documents[len(documents)-1]), into))
}

// The types have only fields that the level "restricted" leaves free, and those that it demands.
// Any other field, such as hostNetwork, volumes or privileged, fails the strict decoding.
func TestStatefulSetMeetsRestrictedPodSecurity(t *testing.T) {
	begin(t)
	var set struct {
		Spec struct {
			Template struct{ Spec json.RawMessage }
		}
	}
	readStatefulSet(t, &set)
	var pod struct {
		EnableServiceLinks, Affinity any
		SecurityContext              struct {
			FSGroup, FSGroupChangePolicy any
			RunAsNonRoot                 bool
			RunAsUser                    int
			SeccompProfile               struct{ Type string }
		}
		Containers []struct {
			Name, Image, Env, Command, VolumeMounts     any
			StartupProbe, LivenessProbe, ReadinessProbe struct {
				FailureThreshold any
				HTTPGet          struct{ Path, Port any }
			}
			SecurityContext struct {
				ReadOnlyRootFilesystem   any
				AllowPrivilegeEscalation *bool
				Capabilities             struct{ Drop []string }
			}
		}
	}
	harness.Check(t, yaml.UnmarshalStrict(set.Spec.Template.Spec, &pod))
	if it := pod.SecurityContext; !it.RunAsNonRoot || it.RunAsUser == 0 || it.SeccompProfile.Type != "RuntimeDefault" {
		t.Errorf("the pod's security context is %+v", it)
	}
	for _, container := range pod.Containers {
		it := container.SecurityContext
		if it.AllowPrivilegeEscalation == nil || *it.AllowPrivilegeEscalation || !slices.Contains(it.Capabilities.Drop, "ALL") {
			t.Errorf("the security context of %v is %+v", container.Name, it)
		}
	}
}

// Only a name that includes the namespace resolves from other namespaces, so only those get an address.
func TestStatefulSet(t *testing.T) {
	begin(t)
	var set struct {
		Spec struct {
			ServiceName string
			Replicas    int
			Template    struct {
				Spec struct{ Containers []container }
			}
		}
	}
	readStatefulSet(t, &set)
	pod := set.Spec.Template.Spec.Containers[0]
	var ips, hosts []string
	for i := range set.Spec.Replicas {
		ips = append(ips, freshIP())
		hosts = append(hosts, fmt.Sprintf("chainfire-%d.%s.stores.svc", i, set.Spec.ServiceName), ips[i])
	}
	var members []*exec.Cmd
	for i, ip := range ips {
		line := strings.Join(pod.Command[1:], " ")
		fields := map[string]string{"metadata.name": fmt.Sprint("chainfire-", i), "metadata.namespace": "stores"}
		for _, variable := range pod.Env {
			line = strings.ReplaceAll(line, "$("+variable.Name+")", fields[variable.ValueFrom.FieldRef.FieldPath])
		}
		line = strings.NewReplacer(append(hosts, "0.0.0.0", ip, "/var/lib/etcd", t.TempDir())...).Replace(line)
		if strings.Contains(line, set.Spec.ServiceName) {
			t.Fatalf("a name does not resolve from other namespaces: %s", line)
		}
		members = append(members, harness.Server(t).Command(strings.Fields(line)...))
	}
	serve(t, ips, members...)
	for _, probe := range []probe{pod.StartupProbe, pod.LivenessProbe, pod.ReadinessProbe} {
		resp, err := (&http.Client{Transport: &http.Transport{}}).Get(fmt.Sprintf("http://%s:%d%s", ips[0], probe.HTTPGet.Port, probe.HTTPGet.Path))
		harness.Check(t, err)
		if resp.Body.Close(); resp.StatusCode != http.StatusOK {
			t.Errorf("%s: %s", probe.HTTPGet.Path, resp.Status)
		}
	}
}
